package authority_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const here, there = "127.9.9.9", "127.8.8.8"

// An open network has ten founders, and admits two members at an address.
type open struct {
	*testnet.Net
	public member.Invitation
}

func runOpen(t *testing.T, s authority.Settings, test func(*testing.T, open)) {
	cfg := testnet.Config{Params: cert.DefaultParams(), Settings: s}
	cfg.Params.OpenAdmission, cfg.Params.Epoch = true, 10*time.Minute
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(10, 0, "")
		test(t, open{n, must(n.Authority.Invite(authority.Terms{Public: true}))})
	})
}

func (n open) at(ip string) host.Host {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	n.Must(err)
	return n.HostAt(key, ip)
}

func (n open) move(h host.Host, ip string) host.Host {
	n.Isolate(h.ID())
	moved := n.HostAt(h.Peerstore().PrivKey(h.ID()), ip)
	n.Must(h.Close())
	return moved
}

func (n open) present(h host.Host, stood bool) *callpb.Response {
	return must(authority.Present(n.T.Context(), h, n.public, stood))
}

// stand takes a newcomer as far as asking for the outcome.
func (n open) stand(h host.Host) *admission.Ticket {
	g := n.present(h, false).GetGrant()
	admission.Stand(n.T.Context(), h, n.Authority.Charter(), g.GetTicket(), g.GetIntroducers())
	return must(admission.OpenTicket(n.Authority.Charter(), g.GetTicket()))
}

// slowVote keeps a newcomer from a minority of its registrars, for whom the jurors then
// wait five seconds. One would not do, as a seat can stay empty.
func (n open) slowVote(h host.Host) {
	for _, m := range n.Members[:3] {
		n.Must(n.Links.UnlinkPeers(h.ID(), m.Host.ID()))
		n.Must(h.Network().ClosePeer(m.Host.ID()))
	}
}

func (n open) wantOutcome(h host.Host, want callpb.Refusal) {
	n.T.Helper()
	if got := n.present(h, true).Refusal; got != want {
		n.T.Fatalf("the outcome is %v, and should be %v", got, want)
	}
}

// A voter must not be left believing a ticket that the member has not used.
func TestAPeerIsAdmittedOnlyOnItsLatestTicket(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		h := n.at(here)
		n.stand(h)
		h = n.move(h, there)
		later := must(admission.OpenTicket(n.Authority.Charter(), n.present(h, false).GetGrant().GetTicket()))
		h = n.move(h, here)
		n.wantOutcome(h, callpb.Refusal_VOTED_DOWN)
		if used := n.stand(h); !used.Expires.After(later.Expires) {
			t.Errorf("its ticket expires at %v, and the unused one at %v", used.Expires, later.Expires)
		}
		n.wantOutcome(h, callpb.Refusal_NONE)
	})
}

func TestAVoteAdmitsOnlyItsOwnPeer(t *testing.T) {
	runOpen(t, authority.Settings{}, func(_ *testing.T, n open) {
		h := n.at(here)
		n.stand(h)
		n.wantOutcome(n.at(here), callpb.Refusal_VOTED_DOWN)
		n.wantOutcome(h, callpb.Refusal_NONE)
	})
}

func TestATicketThatExpiresDuringTheVoteAdmitsNobody(t *testing.T) {
	runOpen(t, authority.Settings{}, func(_ *testing.T, n open) {
		for left, outcome := range map[time.Duration]callpb.Refusal{20 * time.Second: callpb.Refusal_NONE, 2 * time.Second: callpb.Refusal_VOTED_DOWN} {
			h := n.at(here)
			n.slowVote(h)
			time.Sleep(time.Until(n.stand(h).Expires) - left)
			n.wantOutcome(h, outcome)
		}
	})
}

func TestAVoteDoesNotUndoARevocation(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		h := n.at(here)
		n.Must(must(member.Join(t.Context(), h, n.public)).Leave(t.Context(), h))
		time.Sleep(time.Minute)
		n.slowVote(h)
		n.stand(h)
		time.AfterFunc(time.Second, func() { _ = n.Authority.Revoke(h.ID()) })
		n.wantOutcome(h, callpb.Refusal_REVOKED)
	})
}

func TestALapsedMemberCannotReturnToAPlaceThatIsTaken(t *testing.T) {
	runOpen(t, authority.Settings{CertificateLifetime: 10 * time.Minute}, func(t *testing.T, n open) {
		// The newcomer gets the slot of this one, which falls vacant first.
		decoy := n.Host()
		n.Must(n.Enrol(decoy, authority.Terms{}).Leave(t.Context(), decoy))
		h := n.at(here)
		lapsed := must(member.Join(t.Context(), h, n.public))
		founder, counted := n.Members[0], false
		n.Eventually("it no longer counts", 10*n.Authority.Charter().Epoch, func(ctx context.Context) bool {
			query := &wirepb.RegistrationQuery{Claims: []*wirepb.Ticket{{Peer: []byte(h.ID()), Address: here}}}
			s := must(frame.Open(ctx, founder.Host, peer.AddrInfo{ID: n.AuthorityHost.ID()}, admission.RegistrationProtocol))
			var reply wirepb.RegistrationReply
			n.Must(frame.Call(ctx, s, query, &reply, 1<<10))
			counted = counted || reply.Registered[0]
			return counted && !reply.Registered[0]
		})
		must(member.Join(t.Context(), n.at(here), n.public))
		_, err := lapsed.CheckIn(t.Context(), h, nil)
		wantError(t, err, member.ErrNotMember)
	})
}

func TestJoiningAndLeavingGivesAnAddressNoMoreLiveCertificates(t *testing.T) {
	for _, uncapped := range []bool{false, true} {
		for _, samePeer := range []bool{false, true} {
			t.Run(fmt.Sprintf("uncapped %t, same peer %t", uncapped, samePeer), func(t *testing.T) {
				runOpen(t, authority.Settings{NoAddressCap: uncapped}, func(t *testing.T, n open) {
					var left []time.Time
					for i, h := 0, n.at(here); i < 3; i++ {
						credential := must(member.Join(t.Context(), h, n.public))
						if i >= 2 && credential.Certificate.Issued.Sub(left[i-2]) < time.Minute {
							t.Fatalf("a third certificate, %v after the first ended", time.Since(left[i-2]))
						}
						if samePeer && i >= 1 && credential.Certificate.Issued.Sub(left[i-1]) < time.Minute {
							t.Fatalf("a second certificate for one peer, %v after the first ended", time.Since(left[i-1]))
						}
						left = append(left, time.Now())
						if n.Must(credential.Leave(t.Context(), h)); !samePeer {
							h = n.at(here)
						}
					}
				})
			})
		}
	}
}

func TestLeavingDuringAVoteFreesNoPlaceAtOnce(t *testing.T) {
	runOpen(t, authority.Settings{NoAddressCap: true}, func(t *testing.T, n open) {
		first, third := n.at(here), n.at(here)
		credential := must(member.Join(t.Context(), first, n.public))
		must(member.Join(t.Context(), n.at(here), n.public))
		n.present(third, false)
		n.Must(credential.Leave(t.Context(), first))
		n.stand(third)
		n.wantOutcome(third, callpb.Refusal_ADDRESS_BUSY)
		must(member.Join(t.Context(), third, n.public))
	})
}

func TestTheAuthorityCountsAnAddressItself(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		for range 2 {
			must(member.Join(t.Context(), n.at(here), n.public))
		}
		if got := n.present(n.at(here), false).Refusal; got != callpb.Refusal_ADDRESS_FULL {
			t.Errorf("a third: %v", got)
		}
	})
}

func TestAClientBecomesAMemberOfAnOpenNetworkLikeAnyNewcomer(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		for i := range 3 {
			h := n.at(here)
			n.Enrol(h, authority.Terms{Client: true})
			if credential, err := member.Join(t.Context(), h, n.public); i == 2 {
				wantError(t, err, nil, "address")
			} else if err != nil || credential.Certificate.Client {
				t.Fatalf("client %d is no member: %v", i, err)
			}
		}
	})
}
