package authority

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
)

// Errors of calls to the authority wrap these, and go on to say what to do.
var (
	// ErrInvitation means that an invitation is damaged, unknown, used up, expired or cancelled.
	ErrInvitation = errors.New("the invitation is not valid")
	// ErrUnreachable means that the authority gave no answer.
	ErrUnreachable = errors.New("cannot reach the authority")
	// ErrNotMember means that the authority does not count the peer as a member.
	ErrNotMember = errors.New("this peer is not a member")
	// ErrRefused means that a network with open admission has not admitted the peer.
	ErrRefused = errors.New("the network has refused to admit this peer")
)

// clockNoise is the offset below which a clock is taken to be right.
const clockNoise = 500 * time.Millisecond

// busyPause is the wait while someone else at our address is being voted on.
const busyPause = 500 * time.Millisecond

// Join admits h's peer to the invitation's network. A peer that is a member
// already gets its key and vector again, and uses nothing up; a client with a
// member's invitation becomes a member. With a public
// invitation, Join also takes the peer through the members' vote.
func Join(ctx context.Context, h host.Host, inv Invitation) (*Credential, error) {
	if inv.secret == nil {
		return nil, fmt.Errorf("%w: it is empty", ErrInvitation)
	}
	r, err := inv.present(ctx, h, false)
	for r != nil && r.Refusal == pb.Refusal_ADDRESS_BUSY && clock.Sleep(ctx, busyPause) {
		r, err = inv.present(ctx, h, false)
	}
	if err == nil && len(r.Grant.GetTicket()) > 0 {
		r, err = inv.stand(ctx, h, r.Grant)
	}
	if r != nil && r.Refusal == pb.Refusal_EXPIRED {
		return nil, fmt.Errorf("%w: it expired at %s; ask the network's operator for a new one", ErrInvitation, inv.expires.UTC().Format(time.RFC3339))
	} else if err != nil {
		return nil, err
	}
	return r.credential(h.ID(), inv.authority)
}

func (inv Invitation) present(ctx context.Context, h host.Host, stood bool) (*reply, error) {
	return call(ctx, h, inv.authority, &pb.Request{Body: &pb.Request_Join{Join: &pb.Join{Secret: inv.secret[:], Stood: stood}}})
}

// stand takes a ticket to its registrars, and then asks the authority for the outcome.
func (inv Invitation) stand(ctx context.Context, h host.Host, g *pb.Grant) (*reply, error) {
	charter, err := cert.OpenCharter(inv.Network(), g.Charter)
	if err != nil {
		return nil, err
	}
	objection := admission.Stand(ctx, h, charter, g.Ticket, g.Introducers)
	r, err := inv.present(ctx, h, true)
	if r != nil && r.Refusal == pb.Refusal_VOTED_DOWN {
		return nil, fmt.Errorf("%w: %s", ErrRefused, objection)
	}
	return r, err
}

// Standing reports, for each peer, whether it is a member.
// Registrars ask it, since a registration ends with its member.
func (c *Credential) Standing(ctx context.Context, h host.Host, peers []peer.ID) ([]bool, error) {
	request := new(pb.Standing)
	for _, id := range peers {
		request.Peers = append(request.Peers, []byte(id))
	}
	r, err := call(ctx, h, c.authority(), &pb.Request{Body: &pb.Request_Standing{Standing: request}})
	if err != nil {
		return nil, err
	} else if len(r.Standing) != len(peers) {
		return nil, errors.New("the authority's answer is malformed")
	}
	return r.Standing, nil
}

// CheckIn tells the authority where the member listens, if addrs is not nil, and
// returns a new credential: with fresh introducers, the clock's offset, and a new
// certificate if the old one is past half its life or has expired.
// Package byzskip calls it when it is due.
func (c *Credential) CheckIn(ctx context.Context, h host.Host, addrs *cert.Addresses) (*Credential, error) {
	contact := cert.Contact{Certificate: c.Certificate, Addresses: addrs}
	request := &pb.CheckIn{Contact: contact.Bytes(), Revocations: c.Revocations.Bytes(), Policy: c.Policy.Bytes(), Fenced: fence.Of(h) != nil}
	r, err := call(ctx, h, c.authority(), &pb.Request{Body: &pb.Request_CheckIn{CheckIn: request}})
	if err != nil {
		return nil, err
	}
	fresh, err := r.credential(h.ID(), c.authority())
	if err == nil && c.Policy.Newer(fresh.Policy) { // an authority of the first release sends none
		fresh.Policy = c.Policy
	}
	return fresh, err
}

// Leave gives up the membership. Joining again takes a new invitation.
func (c *Credential) Leave(ctx context.Context, h host.Host) error {
	_, err := call(ctx, h, c.authority(), &pb.Request{Body: &pb.Request_Leave{Leave: &pb.Leave{}}})
	return err
}

func (c *Credential) authority() peer.AddrInfo {
	return peer.AddrInfo{ID: c.Charter.Network, Addrs: c.AuthorityAddrs}
}

// A reply is a response, and what its timing says of our clock.
type reply struct {
	*pb.Response
	offset time.Duration
}

// call returns a reply as well as an error if the authority refused.
func call(ctx context.Context, h host.Host, authority peer.AddrInfo, request *pb.Request) (*reply, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	request.Version = version.String()
	r := &reply{Response: new(pb.Response)}
	s, err := frame.Open(ctx, h, authority, protocolID)
	sent := clock.Of(h)
	if err == nil {
		err = frame.Call(ctx, s, request, r.Response, maxResponse)
	}
	if err != nil {
		return nil, fmt.Errorf("%w at %v: check that `skipstone authority serve` is running there, that no firewall is in the way, "+
			"and that both sides have the same swarm.key or none (%w)", ErrUnreachable, authority.Addrs, err)
	}
	took := clock.Of(h).Sub(sent)
	if r.offset = time.UnixMilli(r.Time).Sub(sent.Add(took / 2)); r.offset.Abs() <= clockNoise+took/2 {
		r.offset = 0
	}
	return r, explain(r.Refusal)
}

func explain(r pb.Refusal) error {
	const ask = "ask the network's operator for a new one"
	switch r {
	case pb.Refusal_NONE:
		return nil
	case pb.Refusal_UNKNOWN_INVITATION:
		return fmt.Errorf("%w: the authority does not know it; %s", ErrInvitation, ask)
	case pb.Refusal_USED_UP:
		return fmt.Errorf("%w: it is used up; %s", ErrInvitation, ask)
	case pb.Refusal_EXPIRED:
		return fmt.Errorf("%w: it has expired; %s", ErrInvitation, ask)
	case pb.Refusal_CANCELLED:
		return fmt.Errorf("%w: it has been cancelled; %s", ErrInvitation, ask)
	case pb.Refusal_KEY_TAKEN:
		return fmt.Errorf("%w: another member has taken its key; %s", ErrInvitation, ask)
	case pb.Refusal_NOT_MEMBER:
		return fmt.Errorf("%w: it has left, or the authority has no record of it; join with a new invitation", ErrNotMember)
	case pb.Refusal_REVOKED:
		return fmt.Errorf("%w: the network's operator has revoked it for good; ask them why", ErrNotMember)
	case pb.Refusal_TOO_FEW_VOTERS:
		return fmt.Errorf("%w: it has too few members to vote yet; ask its operator for a founder's invitation", ErrRefused)
	case pb.Refusal_ADDRESS_FULL:
		return fmt.Errorf("%w: the authority finds that this address has all the members that it may; have one of them leave", ErrRefused)
	case pb.Refusal_ADDRESS_BUSY:
		return fmt.Errorf("%w: another peer at this address is being voted on; try again in a minute", ErrRefused)
	case pb.Refusal_UNSUPPORTED:
		return errors.New("the authority is too old for this request: ask the network's operator to upgrade it")
	default:
		return fmt.Errorf("the authority could not serve the request (%v): try again, or ask the network's operator to read its log", r)
	}
}

func (r *reply) credential(self peer.ID, authority peer.AddrInfo) (*Credential, error) {
	g := r.GetGrant()
	c, err := openCredential(authority.ID, g.GetCharter(), g.GetCertificate(), g.GetRevocations(), g.GetPolicy(), g.GetIntroducers())
	if err != nil {
		return nil, fmt.Errorf("the authority's answer: %w", err)
	}
	if c.Certificate.Peer != self {
		return nil, errors.New("the authority's answer: the certificate is another peer's")
	}
	if c.AuthorityAddrs, err = decodeAddrs(g.AuthorityAddrs); err != nil {
		return nil, fmt.Errorf("the authority's answer: %w", err)
	}
	// Addresses that have just worked stay, behind those that it names now.
	for _, addr := range authority.Addrs {
		if len(c.AuthorityAddrs) < 2*maxAddrs && !slices.ContainsFunc(c.AuthorityAddrs, func(a ma.Multiaddr) bool { return a.Equal(addr) }) {
			c.AuthorityAddrs = append(c.AuthorityAddrs, addr)
		}
	}
	if twin, err := cert.NewVerifier(c.Charter).Contact(r.Twin); err == nil && twin.Peer == self {
		c.Duplicate = twin.Addresses
	}
	c.ClockOffset = r.offset
	return c, nil
}
