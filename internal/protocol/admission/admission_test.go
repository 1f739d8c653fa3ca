package admission_test

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const crowded = "127.9.9.9"

// An open network has ten founders, who are therefore everyone's first registrars.
type open struct {
	*testnet.Net
	invitation member.Invitation
}

func run(t *testing.T, test func(*testing.T, open)) {
	cfg := testnet.Config{Params: cert.DefaultParams(), Settings: authority.Settings{NoAddressCap: true}}
	cfg.Params.OpenAdmission = true
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(10, 0, "")
		invitation, err := n.Authority.Invite(authority.Terms{Public: true})
		n.Must(err)
		test(t, open{n, invitation})
	})
}

func (n open) at(ip string) host.Host {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	n.Must(err)
	return n.HostAt(key, ip)
}

func (n open) join(ip string) (*light.Member, error) {
	h := n.at(ip)
	credential, err := member.Join(n.T.Context(), h, n.invitation)
	if err != nil {
		return nil, err
	}
	defer n.Settle()
	return n.Start(h, credential, light.Options{}), nil
}

func (n open) admits(ip string) *light.Member {
	n.T.Helper()
	m, err := n.join(ip)
	n.Must(err)
	return m
}

func (n open) refusesAThird() {
	n.T.Helper()
	if _, err := n.join(crowded); !errors.Is(err, member.ErrRefused) || !strings.Contains(err.Error(), "members voted against") {
		n.T.Fatalf("a third member at one address: %v", err)
	}
}

// lie has m vote for everyone at the crowded address and against all others, at
// every stage and to every member. As a juror it shows the given tickets.
func (n open) lie(m *light.Member, shown ...[]byte) {
	ctx, key, everyone := n.T.Context(), m.Host.Peerstore().PrivKey(m.Host.ID()), n.Links.Peers()
	m.Node.SetStreamHandler(wire.VoteProtocol, 64, func(_ *cert.Certificate, s network.Stream) { _ = s.Reset() })
	m.Host.SetStreamHandler(wire.AdmissionProtocol, func(s network.Stream) {
		_ = frame.Serve(ctx, s, time.Minute, func(context.Context) error {
			var request pb.AdmissionRequest
			if err := frame.Read(s, 1<<10, &request); err != nil {
				return err
			}
			ticket, err := admission.OpenTicket(m.Node.Charter(), request.Ticket)
			if err != nil {
				return err
			}
			aye := ticket.Address == crowded
			for _, stage := range []pb.Ballot_Stage{pb.Ballot_JUDGEMENT, pb.Ballot_DECISION} {
				for _, to := range everyone {
					go post(ctx, m, to, &pb.VoteMessage{Ticket: request.Ticket, Ballot: ticket.Ballot(key, stage, aye)})
				}
			}
			return frame.Write(s, &pb.AdmissionReply{AddressFull: !aye, Registrations: shown, Verdict: ticket.Ballot(key, pb.Ballot_VERDICT, aye)})
		})
	})
}

func post(ctx context.Context, from *light.Member, to peer.ID, msg *pb.VoteMessage) {
	if s, err := from.Node.NewStream(ctx, to, wire.VoteProtocol); err == nil {
		_ = frame.Post(ctx, s, msg)
	}
}

func TestTheThirdAtAnAddressIsVotedDownUntilOneLeaves(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		first := n.admits(crowded)
		n.admits(crowded)
		n.refusesAThird()
		n.admits("127.9.9.10")

		n.Must(first.Node.Leave(t.Context()))
		n.Stop(first)
		n.Settle()
		n.admits(crowded)
		n.refusesAThird()
	})
}

func TestRacingJoinsAdmitExactlyTwo(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		var joins sync.WaitGroup
		errs := make([]error, 6)
		for i := range errs {
			h := n.at(crowded)
			joins.Go(func() { _, errs[i] = member.Join(t.Context(), h, n.invitation) })
		}
		joins.Wait()
		if refused := slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return !errors.Is(err, member.ErrRefused) }); len(refused) != 4 || !slices.Contains(errs, nil) {
			t.Errorf("%q", errs)
		}
	})
}

func TestAMinorityOfLiarsNeitherAdmitsNorExcludes(t *testing.T) {
	run(t, func(_ *testing.T, n open) {
		// A jury is six neighbours, so these are at most two of any.
		ring := slices.SortedFunc(slices.Values(n.Members), func(a, b *light.Member) int {
			return strings.Compare(string(a.Certificate().Key), string(b.Certificate().Key))
		})
		for _, i := range []int{0, 3, 6} {
			n.lie(ring[i])
		}
		n.admits("127.9.9.10")
		n.admits(crowded)
		n.admits(crowded)
		n.refusesAThird()
		n.admits("127.9.9.11")
	})
}

func TestRegistrationsOutliveTheirFirstRegistrars(t *testing.T) {
	run(t, func(_ *testing.T, n open) {
		founders := slices.Clone(n.Members)
		n.admits(crowded)
		n.admits(crowded)
		for _, m := range founders {
			n.Add(authority.Terms{})
			n.Settle()
			time.Sleep(time.Minute)
			n.Stop(m)
		}
		n.Settle()
		n.refusesAThird()
	})
}

func TestANewcomerGetsPastIntroducersThatAreDown(t *testing.T) {
	run(t, func(t *testing.T, n open) {
		n.admits(crowded)
		n.admits(crowded)
		var introducers [][]byte
		for range n.Authority.Charter().K {
			m := n.Add(authority.Terms{})
			introducers = append(introducers, m.Node.Self().Bytes())
			n.Crash(m)
		}
		n.Settle()
		h := n.at(crowded)
		ticket, err := admission.SignTicket(n.Authority.Identity(), admission.Ticket{Peer: h.ID(), Address: crowded, Jury: "jury", Expires: time.Now().Add(time.Minute)})
		n.Must(err)
		introducers = append(introducers, n.Members[0].Node.Self().Bytes())
		if said := admission.Stand(t.Context(), h, n.Authority.Charter(), ticket.Bytes(), introducers); !strings.Contains(said, "voted against") {
			t.Errorf("it has not found its registrars: %s", said)
		}
	})
}

func FuzzTicket(f *testing.F) {
	a, err := authority.Init(f.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs})
	if err != nil {
		f.Fatal(err)
	}
	genuine, _ := admission.SignTicket(a.Identity(), admission.Ticket{Peer: "peer", Address: crowded})
	f.Add(genuine.Bytes())
	f.Fuzz(func(t *testing.T, raw []byte) {
		if ticket, err := admission.OpenTicket(a.Charter(), raw); err == nil && !slices.Equal(ticket.Bytes(), genuine.Bytes()) {
			t.Errorf("a second ticket: %+v", ticket)
		}
	})
}
