package admission_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const elsewhere = "127.8.8.8"

// unused returns a genuine ticket, such as a peer gets by asking and then staying away.
func (n open) unused(id peer.ID, address admission.Address) *admission.Ticket {
	time.Sleep(time.Millisecond) // so that no two are alike
	ticket, err := admission.SignTicket(n.Authority.Identity(), admission.Ticket{Peer: id, Address: address, Jury: "jury", Expires: time.Now().Add(time.Minute)})
	n.Must(err)
	return ticket
}

func (n open) tellAll(from *light.Member, msg *pb.VoteMessage) {
	for _, to := range n.Members {
		post(n.T.Context(), from, to.Host.ID(), msg)
	}
}

func (n open) contacts() (raw [][]byte) {
	for _, m := range n.Members {
		raw = append(raw, m.Node.Self().Bytes())
	}
	return raw
}

func (n open) show(h host.Host, to *light.Member, request *pb.AdmissionRequest) (*pb.AdmissionReply, error) {
	s, err := frame.Open(n.T.Context(), h, peer.AddrInfo{ID: to.Host.ID()}, wire.AdmissionProtocol)
	n.Must(err)
	reply := new(pb.AdmissionReply)
	return reply, frame.Call(n.T.Context(), s, request, reply, 1<<20)
}

func TestAnUnusedTicketDoesNotMoveARegistration(t *testing.T) {
	run(t, func(_ *testing.T, n open) {
		first := n.admits(crowded)
		for _, m := range []*light.Member{first, n.admits(crowded)} {
			n.tellAll(m, &pb.VoteMessage{Registrations: [][]byte{n.unused(m.Host.ID(), elsewhere).Bytes()}})
		}
		n.refusesAThird()

		n.Must(first.Node.Leave(n.T.Context()))
		n.Stop(first)
		n.Settle()
		n.admits(crowded)
	})
}

// One of the two came by the vote from another address, and one by an invitation.
func TestUnusedTicketsDoNotFillAnAddress(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		founders, voted := slices.Clone(n.Members), n.admits(elsewhere)
		tickets := [][]byte{n.unused(voted.Host.ID(), crowded).Bytes(), n.unused(founders[0].Host.ID(), crowded).Bytes()}
		n.tellAll(voted, &pb.VoteMessage{Registrations: tickets})
		// Any jury of six has one of these, which shows the tickets to the authority.
		slices.SortFunc(founders, func(a, b *light.Member) int {
			return strings.Compare(string(a.Certificate().Key), string(b.Certificate().Key))
		})
		for _, i := range []int{0, 3, 6} {
			n.lie(founders[i], tickets...)
		}
		n.admits(crowded)
		n.admits(crowded)
		n.refusesAThird()
	})
}

func TestAMemberThatComesBackElsewhereCountsOnlyThere(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		n.admits(elsewhere)
		mover := n.admits(elsewhere)
		n.admits(crowded)
		n.Must(mover.Node.Leave(t.Context()))
		n.Crash(mover)
		n.Settle()
		h := n.HostAt(mover.Host.Peerstore().PrivKey(mover.Host.ID()), crowded)
		n.Must(mover.Host.Close())
		_, err := member.Join(t.Context(), h, n.invitation)
		n.Must(err)
		n.refusesAThird()
		n.admits(elsewhere)
	})
}

func TestVotersWhoCannotAskTheAuthorityDoNotAdmit(t *testing.T) {
	run(t, func(_ *testing.T, n open) {
		n.admits(crowded)
		n.admits(crowded)
		n.AuthorityHost.SetStreamHandler(admission.RegistrationProtocol, func(s network.Stream) { _ = s.Reset() })
		n.refusesAThird()
	})
}

func TestARegistrarJudgesOnlyTheTicketsOwnPeerAtItsOwnAddress(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		h := n.at(crowded)
		if said := admission.Stand(t.Context(), h, n.Authority.Charter(), n.unused(h.ID(), elsewhere).Bytes(), n.contacts()); !strings.Contains(said, "another address") {
			t.Errorf("with a ticket for another address: %s", said)
		}
		own, stale := n.unused(h.ID(), crowded), n.unused(h.ID(), crowded)
		if _, err := n.show(n.at(crowded), n.Members[0], &pb.AdmissionRequest{Ticket: own.Bytes()}); err == nil {
			t.Error("another's ticket was judged")
		}
		forged := slices.Clone(own.Bytes())
		forged[len(forged)-1] ^= 1
		if _, err := n.show(h, n.Members[0], &pb.AdmissionRequest{Ticket: forged}); err == nil {
			t.Error("a forged ticket was judged")
		}
		reply, err := n.show(h, n.Members[0], &pb.AdmissionRequest{Ticket: own.Bytes(), Locate: true})
		if n.Must(err); len(reply.Contacts) == 0 {
			t.Error("its own ticket names no registrars")
		}
		time.Sleep(time.Minute)
		if _, err := n.show(h, n.Members[0], &pb.AdmissionRequest{Ticket: stale.Bytes(), Locate: true}); err == nil {
			t.Error("an expired ticket was taken")
		}
	})
}

// The test holds the registrars' keys, so the same ballots can be sent with and without their signatures.
func TestAJurorCountsOnlyBallotsThatTheirSendersSigned(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		juror := n.Members[0]
		for _, genuine := range []bool{true, false} {
			ticket := n.unused(n.Host().ID(), crowded)
			for _, m := range n.Members[1:] {
				signer := juror.Host
				if genuine {
					signer = m.Host
				}
				ballot := ticket.Ballot(signer.Peerstore().PrivKey(signer.ID()), pb.Ballot_DECISION, true)
				post(t.Context(), m, juror.Host.ID(), &pb.VoteMessage{Ticket: ticket.Bytes(), Ballot: ballot})
			}
			if aye, voted, _ := admission.Verdict(t.Context(), n.AuthorityHost, n.Authority.Charter(), ticket, juror.Node.Self()); !voted || aye != genuine {
				t.Errorf("genuine %t: voted %t, in favour %t", genuine, voted, aye)
			}
		}
	})
}

func TestOneAddressCannotTakeUpEveryVote(t *testing.T) {
	run(t, func(_ *testing.T, n open) {
		h := n.at(elsewhere)
		for range 256 {
			msg := &pb.VoteMessage{Ticket: n.unused(h.ID(), elsewhere).Bytes(), Ballot: new(pb.Ballot)}
			for _, to := range n.Members[1:] {
				go post(n.T.Context(), n.Members[0], to.Host.ID(), msg)
			}
			time.Sleep(50 * time.Millisecond)
		}
		n.admits(crowded)
	})
}

func TestAClientHasNoPartInAVote(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		send := func(ctx context.Context, from *light.Member) error {
			s, err := from.Node.NewStream(ctx, n.Members[0].Host.ID(), wire.VoteProtocol)
			n.Must(err)
			return frame.Post(ctx, s, &pb.VoteMessage{Registrations: [][]byte{n.unused(from.Host.ID(), crowded).Bytes()}})
		}
		n.Must(send(t.Context(), n.Members[1]))
		if send(t.Context(), n.Add(authority.Terms{Client: true})) == nil {
			t.Error("a client's registration was taken")
		}
	})
}

func TestATicketIsForOneNetwork(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		other := n.at(crowded)
		ticket, err := admission.SignTicket(other.Peerstore().PrivKey(other.ID()), admission.Ticket{Peer: other.ID(), Address: crowded})
		n.Must(err)
		if _, err := admission.OpenTicket(n.Authority.Charter(), ticket.Bytes()); !errors.Is(err, cert.ErrForged) {
			t.Error(err)
		}
	})
}
