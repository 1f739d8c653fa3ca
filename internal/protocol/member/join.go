package member

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// Errors of calls to the authority wrap these, and go on to say what to do.
var (
	// ErrInvitation means that an invitation is damaged, unknown, used up, expired, cancelled, held after
	// a restore, or for another organisation than the member's.
	ErrInvitation = errors.New("the invitation is not valid")
	// ErrUnreachable means that the authority gave no answer.
	ErrUnreachable = errors.New("cannot reach the authority")
	// ErrNotMember means that the authority does not count the peer as a member.
	ErrNotMember = errors.New("this peer is not a member")
	// ErrRefused means that a network with open admission, or a locked one, will not admit the peer.
	ErrRefused = errors.New("the network has refused to admit this peer")
	// ErrAwaiting means that a locked network's stewards have not approved the peer yet.
	ErrAwaiting = errors.New("this network is locked, and the peer awaits its stewards' approval")
)

// busyPause is the wait while someone else at our address is being voted on.
const busyPause = 500 * time.Millisecond

// Join admits h's peer to the invitation's network. A peer that is a member
// already gets its key and vector again, and uses nothing up, unless the invitation is
// another organisation's, which is refused. A client with a
// member's invitation becomes a member. With a public
// invitation, Join also takes the peer through the members' vote.
func Join(ctx context.Context, h host.Host, inv Invitation) (*Credential, error) {
	if inv.secret == nil {
		return nil, fmt.Errorf("%w: it is empty", ErrInvitation)
	}
	r, err := Present(ctx, h, inv, false)
	for r != nil && r.Refusal == pb.Refusal_ADDRESS_BUSY && clock.Sleep(ctx, busyPause) {
		r, err = Present(ctx, h, inv, false)
	}
	if err == nil && len(r.Grant.GetTicket()) > 0 {
		r, err = inv.stand(ctx, h, r.Grant)
	}
	if r != nil && r.Refusal == pb.Refusal_EXPIRED {
		return nil, fmt.Errorf("%w: it expired at %s; ask the network's operator for a new one",
			ErrInvitation, inv.expires.UTC().Format(time.RFC3339))
	} else if err != nil {
		return nil, err
	}
	charter, err := inv.charter(ctx, h, r.Grant)
	if err != nil {
		return nil, err
	}
	return r.credential(h.ID(), charter, inv.authority)
}

// Rejoin is [Join] for a peer that may have been a member, with its credential at path. No invitation
// takes it back behind the amendments that it knows, also if it has left since. Nothing is saved.
func Rejoin(ctx context.Context, h host.Host, inv Invitation, path string) (*Credential, error) {
	joined, err := Join(ctx, h, inv)
	if err != nil {
		return nil, err
	}
	known := trust.New(joined.Charter)
	if old, _ := LoadCredential(path); old != nil { // joining again is the remedy for a damaged one
		known = trust.New(old.Charter)
		joined.revocations, _ = joined.Charter.OpenRevocations(old.revocations.Bytes())
	}
	known, err = (&files{credential: path}).loadAmendments(known)
	if err != nil {
		return nil, fmt.Errorf("%w: nothing has changed, as %w", ErrInvitation, err)
	}
	later, err := known.Charter().Follow(joined.Charter)
	if err != nil {
		return nil, fmt.Errorf("%w: nothing has changed, as its authority contradicts what this node knows: %w", ErrInvitation, err)
	}
	if later.Authority() != joined.Charter.Authority() || !later.Honours(joined.Certificate) {
		return nil, fmt.Errorf("%w: nothing has changed, as its authority knows only %d of the stewards' %d amendments, "+
			"and may be a thief's; ask the network's operator for a new one",
			ErrInvitation, len(joined.Charter.Amendments()), len(later.Amendments()))
	}
	return joined.Under(later)
}

// charter returns that of a grant, with amendments that include the invitation's.
func (inv Invitation) charter(ctx context.Context, h host.Host, g *pb.Grant) (*cert.Charter, error) {
	charter, err := cert.OpenCharter(inv.network, g.GetCharter())
	if err == nil {
		charter, err = catchUp(ctx, h, inv.authority, charter, g)
	}
	named := func(a *cert.Amendment) bool { return a.Digest() == inv.head }
	switch {
	case err != nil:
		return nil, fmt.Errorf("the authority's answer: %w", err)
	case inv.head != cert.Digest{} && !slices.ContainsFunc(charter.Amendments(), named):
		return nil, errors.New("the authority lacks an amendment that the invitation names, " +
			"so it has been restored or is an impostor: tell the network's operator")
	case charter.Authority() != inv.authority.ID:
		return nil, fmt.Errorf("%w: it is from an authority that the stewards have replaced; "+
			"ask the network's operator for a new one", ErrInvitation)
	}
	return charter, nil
}

// catchUp exchanges amendments with the authority, if its grant shows other ones than ours.
func catchUp(ctx context.Context, h host.Host, authority peer.AddrInfo, ours *cert.Charter, g *pb.Grant) (*cert.Charter, error) {
	if bytes.Equal(g.GetHead(), amendments.Head(ours)) {
		return ours, nil
	}
	return amendments.Caller{Charter: ours}.Call(ctx, h, authority)
}

// Present shows the authority an invitation once, which [Join] may do several times. Stood says
// that the caller has been to its registrars.
func Present(ctx context.Context, h host.Host, inv Invitation, stood bool) (*Reply, error) {
	join := &pb.Join{Secret: inv.secret[:], Stood: stood}
	return call(ctx, h, inv.authority, &pb.Request{Body: &pb.Request_Join{Join: join}, Head: []byte{}})
}

// stand takes a ticket to its registrars, and then asks the authority for the outcome.
func (inv Invitation) stand(ctx context.Context, h host.Host, g *pb.Grant) (*Reply, error) {
	charter, err := inv.charter(ctx, h, g)
	if err != nil {
		return nil, err
	}
	objection := admission.Stand(ctx, h, charter, g.Ticket, g.Introducers)
	r, err := Present(ctx, h, inv, true)
	if r != nil && r.Refusal == pb.Refusal_VOTED_DOWN {
		return nil, fmt.Errorf("%w: %s", ErrRefused, objection)
	}
	return r, err
}

func (r *Reply) credential(self peer.ID, charter *cert.Charter, authority peer.AddrInfo) (*Credential, error) {
	g := r.GetGrant()
	c, err := openCredential(charter, g.GetCertificate(), g.GetPolicy(), g.GetIntroducers())
	if err == nil && !charter.Honours(c.Certificate) {
		err = fmt.Errorf("the certificate is %w", cert.ErrVoid)
	}
	if err != nil {
		return nil, fmt.Errorf("the authority's answer: %w", err)
	}
	if c.Certificate.Peer != self {
		return nil, errors.New("the authority's answer: the certificate is another peer's")
	}
	if c.AuthorityAddrs, err = wire.DecodeAddrs(g.AuthorityAddrs); err != nil {
		return nil, fmt.Errorf("the authority's answer: %w", err)
	}
	// Addresses that have just worked stay, behind those that it names now.
	for _, addr := range authority.Addrs {
		if len(c.AuthorityAddrs) < 2*MaxAuthorityAddrs && !ma.Contains(c.AuthorityAddrs, addr) {
			c.AuthorityAddrs = append(c.AuthorityAddrs, addr)
		}
	}
	if twin, err := cert.NewVerifier(c.Charter).Contact(r.Twin); err == nil && twin.Peer == self {
		c.Duplicate = twin.Addresses
	}
	for _, page := range g.Revoking {
		c.revoking = append(c.revoking, savedPage{page.Payload, page.Signature})
	}
	c.ClockOffset = r.offset
	return c, nil
}
