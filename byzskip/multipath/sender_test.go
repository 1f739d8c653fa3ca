package multipath_test

import (
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Every relay hands what it sees to the attacker, so the paths are no obstacle at all.
func TestRelaysCannotPoseAsTheInitiator(t *testing.T) {
	var spy multipath.Spy
	offered, answered := false, false
	run(t, func(at *light.Member, share *pb.Share) bool {
		offered = offered || arrived(at, share)
		answered = answered || share.Stage == pb.Share_ANSWER
		if !arrived(at, share) {
			spy(share)
		}
		return true
	}, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		mallory := n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool { return m != alice && m != bob })]
		var start func()
		start, spy = mallory.Multipath.PoseAsInitiator(mallory.Host.Peerstore().PrivKey(mallory.Host.ID()), alice.Certificate(), bob.Certificate())
		start()
		if a, err := accepted(t, bob); err == nil || !offered || answered {
			t.Errorf("offered %t, answered %t, and accepted a key with %v", offered, answered, a.With)
		}
	})
}

func TestRelaysCannotPoseAsTheResponder(t *testing.T) {
	var spy multipath.Spy
	var stolen *[32]byte
	run(t, func(at *light.Member, share *pb.Share) bool {
		if share.Stage == pb.Share_OFFER && !arrived(at, share) {
			if key := spy(share); key != nil {
				stolen = key
			}
		}
		return share.Stage != pb.Share_OFFER
	}, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		mallory := n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool { return m != alice && m != bob })]
		spy = mallory.Multipath.PoseAsResponder(alice.Certificate())
		for _, terms := range []multipath.Terms{{Threshold: 2}, {Shares: 64, Threshold: 2}} {
			stolen = nil
			if _, err := alice.Multipath.Agree(t.Context(), bob.Certificate(), terms); !errors.Is(err, multipath.ErrConfirmation) || stolen == nil {
				t.Errorf("%+v: the relays could answer: %t; the agreement: %v", terms, stolen != nil, err)
			}
		}
	})
}

// The impostor's signature is good, and the terms that it chooses let the relays read the answer.
func TestACertifiedImpostorCannotStartAnAgreement(t *testing.T) {
	for name, neighbour := range map[string]bool{"of a neighbour": true, "of a far member": false} {
		t.Run(name, func(t *testing.T) {
			var spy multipath.Spy
			var key *[32]byte
			run(t, func(_ *light.Member, share *pb.Share) bool {
				if k := spy(share); k != nil {
					key = k
				}
				return true
			}, func(t *testing.T, n *testnet.Net, _, bob *light.Member) {
				victim := n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool {
					return m != bob && neighbour == slices.ContainsFunc(bob.Table().Neighbours(), func(c *cert.Certificate) bool { return c.Peer == m.Host.ID() })
				})]
				// It runs no node, so that nobody hears of it by any other way.
				h := n.Host()
				var start func()
				start, spy = victim.Multipath.PoseAsInitiator(h.Peerstore().PrivKey(h.ID()), n.Certify(h, *victim.Certificate()), bob.Certificate())
				start()
				if a, err := accepted(t, bob); err == nil || key == nil {
					t.Errorf("it has a key: %t; accepted one with %v", key != nil, a.With)
				}
				if c := bob.Node.Status().Conflicts; len(c) != 1 || c[0].Rival.Peer != h.ID() {
					t.Errorf("conflicts: %v", c)
				}
			})
		})
	}
}

// strip has the relays take the signatures off one stage, and count the sessions of each.
func strip(stage pb.Share_Stage, sessions map[pb.Share_Stage]map[string]bool) meddler {
	return func(_ *light.Member, share *pb.Share) bool {
		if share.Stage == stage {
			share.Signature = nil
		}
		if sessions[share.Stage] == nil {
			sessions[share.Stage] = map[string]bool{}
		}
		sessions[share.Stage][string(share.Session)] = true
		return true
	}
}

// Anyone can make such an offer, in any member's name. To answer it would be to send where the attacker likes.
func TestAnUnsignedOfferIsNotAnswered(t *testing.T) {
	sessions := map[pb.Share_Stage]map[string]bool{}
	run(t, strip(pb.Share_OFFER, sessions), func(t *testing.T, _ *testnet.Net, alice, bob *light.Member) {
		_, hers := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{Attempts: 1})
		if _, his := accepted(t, bob); !errors.Is(hers, multipath.ErrLost) || his == nil {
			t.Errorf("%v and %v", hers, his)
		}
	})
	if offers, answers := len(sessions[pb.Share_OFFER]), len(sessions[pb.Share_ANSWER]); offers != 1 || answers != 0 {
		t.Errorf("%d offers have had %d answers", offers, answers)
	}
}

func TestAnUnsignedAnswerEndsTheAttempt(t *testing.T) {
	sessions := map[pb.Share_Stage]map[string]bool{}
	run(t, strip(pb.Share_ANSWER, sessions), func(t *testing.T, _ *testnet.Net, alice, bob *light.Member) {
		_, hers := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{Attempts: 1})
		if _, his := accepted(t, bob); !errors.Is(hers, multipath.ErrConfirmation) || his == nil {
			t.Errorf("%v and %v", hers, his)
		}
	})
	if offers := len(sessions[pb.Share_OFFER]); offers != 1 {
		t.Errorf("one attempt has made %d offers", offers)
	}
}

func TestAForgedConfirmationIsNotAccepted(t *testing.T) {
	run(t, func(_ *light.Member, share *pb.Share) bool {
		if share.Stage == pb.Share_CONFIRMATION {
			share.Mac = make([]byte, len(share.Mac))
		}
		return true
	}, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		_, err := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{})
		n.Must(err)
		if _, err := accepted(t, bob); err == nil {
			t.Error("it was accepted")
		}
	})
}

func TestSharesFromAClientOrPastTheirHopsAreRefused(t *testing.T) {
	run(t, nil, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		send := func(from *light.Member, hops uint32) error {
			s, err := from.Node.NewStream(t.Context(), bob.Host.ID(), wire.MultipathProtocol)
			n.Must(err)
			return frame.Post(t.Context(), s, &pb.Share{To: []byte(bob.Certificate().Key), Hops: hops})
		}
		n.Must(send(alice, 63))
		if send(alice, 64) == nil {
			t.Error("a share went on past its last hop")
		}
		if send(n.Add(authority.Terms{Client: true}), 0) == nil {
			t.Error("a client's share was taken")
		}
	})
}

func TestOnlyALiveMembersCertificateStartsAnAgreement(t *testing.T) {
	var current atomic.Pointer[multipath.Spy] // shares of an earlier attempt may be under way
	run(t, func(_ *light.Member, share *pb.Share) bool {
		(*current.Load())(share)
		return true
	}, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		agrees := func(h host.Host, c *cert.Certificate) bool {
			start, spy := alice.Multipath.PoseAsInitiator(h.Peerstore().PrivKey(h.ID()), c, bob.Certificate())
			current.Store(&spy)
			start()
			_, err := accepted(t, bob)
			return err == nil
		}
		h := n.Host()
		credential := n.Enrol(h, authority.Terms{})
		expired, client := *credential.Certificate, *credential.Certificate
		expired.Expires, client.Client = time.Now(), true
		if !agrees(h, credential.Certificate) {
			t.Fatal("a live certificate starts none")
		}
		if agrees(h, n.Certify(h, expired)) || agrees(h, n.Certify(h, client)) {
			t.Error("an expired certificate or a client's has started one")
		}
		n.Must(credential.Leave(t.Context(), h))
		if time.Sleep(time.Minute); agrees(h, credential.Certificate) {
			t.Error("one that has left has started one")
		}
	})
}
