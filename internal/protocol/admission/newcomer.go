package admission

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxVoters  = 64 // registrars, as one member names them
	maxMessage = 512 << 10

	locateTimeout = 10 * time.Second
	// Registrars wait this long for judgements, and jurors a little longer for decisions.
	judgementWait = 4 * time.Second
	standTimeout  = locateTimeout + 2*judgementWait
)

// Stand shows a ticket to all whom the introducers name as its registrars. It
// returns what explains a refusal, should one follow.
func Stand(ctx context.Context, h host.Host, c *cert.Charter, ticket []byte, introducers [][]byte) (objection string) {
	verifier := cert.NewVerifier(c)
	ask := func(contacts [][]byte, locate bool, timeout time.Duration) (replies []*pb.AdmissionReply) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		var calls sync.WaitGroup
		var mu sync.Mutex
		newest := map[peer.ID]cert.Contact{}
		for _, raw := range contacts {
			if contact, err := verifier.Contact(raw); err == nil && contact.Addresses.Newer(newest[contact.Peer].Addresses) {
				newest[contact.Peer] = contact
			}
		}
		for _, contact := range newest {
			calls.Go(func() {
				reply := new(pb.AdmissionReply)
				s, err := frame.Open(ctx, h, contact.AddrInfo(), wire.AdmissionProtocol)
				if err == nil && frame.Call(ctx, s, &pb.AdmissionRequest{Ticket: ticket, Locate: locate}, reply, maxMessage) == nil {
					mu.Lock()
					defer mu.Unlock()
					replies = append(replies, reply)
				}
			})
		}
		calls.Wait()
		return replies
	}

	var voters [][]byte
	// Members that have stopped are among the introducers, and make the list longer.
	introducers = introducers[:min(len(introducers), 12*c.K)]
	for some := range slices.Chunk(introducers, max(c.K, (len(introducers)+2)/3)) {
		for _, reply := range ask(some, true, locateTimeout) {
			voters = append(voters, reply.Contacts[:min(len(reply.Contacts), maxVoters)]...)
		}
		if len(voters) >= c.Registrars {
			break
		}
	}
	var full, elsewhere int
	for _, reply := range ask(voters, false, standTimeout) {
		if reply.AddressFull {
			full++
		} else if reply.OtherAddress {
			elsewhere++
		}
	}
	switch {
	case full > elsewhere:
		return fmt.Sprintf("its members voted against, as %d registrars find that this address has the %d members that it may; "+
			"have one of those leave",
			full, c.PerAddress)
	case 2*elsewhere >= c.Registrars:
		return "its members see this peer at another address than the authority does; join from a machine with one address"
	}
	return "too few of its members voted in favour; check that this machine can reach them, and try again"
}

// Verdict is the authority's asking of one juror. It reports whether the juror has
// voted, and returns the genuine registrations that it shows for the address.
func Verdict(ctx context.Context, h host.Host, c *cert.Charter, t *Ticket, juror cert.Contact) (aye, voted bool, shown []*Ticket) {
	var reply pb.AdmissionReply
	s, err := frame.Open(ctx, h, juror.AddrInfo(), wire.AdmissionProtocol)
	if err != nil || frame.Call(ctx, s, &pb.AdmissionRequest{Ticket: t.raw}, &reply, maxMessage) != nil {
		return false, false, nil
	}
	for _, raw := range reply.Registrations[:min(len(reply.Registrations), c.PerAddress)] {
		if other, err := OpenTicket(c, raw); err == nil && other.Address == t.Address && other.Peer != t.Peer {
			shown = append(shown, other)
		}
	}
	return reply.Verdict.GetAye(), reply.Verdict.GetStage() == pb.Ballot_VERDICT && t.SignedBy(juror.Certificate, reply.Verdict), shown
}
