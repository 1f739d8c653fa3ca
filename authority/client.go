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
	"github.com/skipstone-net/skipstone/internal/frame"
)

// Errors of calls to the authority wrap these, and go on to say what to do.
var (
	// ErrInvitation means that an invitation is damaged, unknown, used up or expired.
	ErrInvitation = errors.New("the invitation is not valid")
	// ErrUnreachable means that the authority gave no answer.
	ErrUnreachable = errors.New("cannot reach the authority")
	// ErrNotMember means that the authority does not count the peer as a member.
	ErrNotMember = errors.New("this peer is not a member")
)

// clockNoise is the offset below which a clock is taken to be right.
const clockNoise = 500 * time.Millisecond

// Join admits h's peer to the invitation's network. A peer that is a member
// already gets its key and vector again, and uses nothing up.
func Join(ctx context.Context, h host.Host, inv Invitation) (*Credential, error) {
	if inv.secret == nil {
		return nil, fmt.Errorf("%w: it is empty", ErrInvitation)
	}
	r, err := call(ctx, h, inv.authority, &pb.Request{Body: &pb.Request_Join{Join: &pb.Join{Secret: inv.secret[:]}}})
	if r != nil && r.Refusal == pb.Refusal_EXPIRED {
		return nil, fmt.Errorf("%w: it expired at %s; ask the network's operator for a new one", ErrInvitation, inv.expires.UTC().Format(time.RFC3339))
	} else if err != nil {
		return nil, err
	}
	return r.credential(h.ID(), inv.authority)
}

// CheckIn tells the authority where the member listens, if addrs is not nil, and
// returns a new credential: with fresh introducers, the clock's offset, and a new
// certificate if the old one is past half its life or has expired.
// Package byzskip calls it when it is due.
func (c *Credential) CheckIn(ctx context.Context, h host.Host, addrs *cert.Addresses) (*Credential, error) {
	contact := cert.Contact{Certificate: c.Certificate, Addresses: addrs}
	r, err := call(ctx, h, c.authority(), &pb.Request{Body: &pb.Request_CheckIn{CheckIn: &pb.CheckIn{Contact: contact.Bytes()}}})
	if err != nil {
		return nil, err
	}
	return r.credential(h.ID(), c.authority())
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
	r := &reply{Response: new(pb.Response)}
	s, err := frame.Open(ctx, h, authority, protocolID)
	sent := time.Now()
	if err == nil {
		err = frame.Call(ctx, s, request, r.Response, maxResponse)
	}
	if err != nil {
		return nil, fmt.Errorf("%w at %v: check that `skipstone authority serve` is running there, that no firewall is in the way, "+
			"and that both sides have the same swarm.key or none (%w)", ErrUnreachable, authority.Addrs, err)
	}
	took := time.Since(sent)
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
	case pb.Refusal_KEY_TAKEN:
		return fmt.Errorf("%w: another member has taken its key; %s", ErrInvitation, ask)
	case pb.Refusal_NOT_MEMBER:
		return fmt.Errorf("%w: it has left, or the authority has no record of it; join with a new invitation", ErrNotMember)
	case pb.Refusal_UNSUPPORTED:
		return errors.New("the authority is too old for this request: ask the network's operator to upgrade it")
	default:
		return fmt.Errorf("the authority could not serve the request (%v): try again, or ask the network's operator to read its log", r)
	}
}

func (r *reply) credential(self peer.ID, authority peer.AddrInfo) (*Credential, error) {
	g := r.GetGrant()
	c, err := openCredential(authority.ID, g.GetCharter(), g.GetCertificate(), g.GetIntroducers())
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
	c.ClockOffset = r.offset
	return c, nil
}
