package multipath_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A meddler is given each share at each hop, the last too, and says whether it goes on.
type meddler func(at *light.Member, share *pb.Share) bool

// run gives a test two members on opposite sides of a ring of 24.
func run(t *testing.T, meddle meddler, test func(t *testing.T, n *testnet.Net, alice, bob *light.Member)) {
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 4, Alphabet: 2}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		ring := slices.SortedFunc(slices.Values(n.Members), func(a, b *light.Member) int {
			return strings.Compare(string(a.Certificate().Key), string(b.Certificate().Key))
		})
		var mu sync.Mutex
		for _, m := range ring {
			if meddle == nil {
				break
			}
			m.Node.SetStreamHandler(wire.MultipathProtocol, 64, func(_ *cert.Certificate, s network.Stream) {
				share := new(pb.Share)
				if frame.Serve(t.Context(), s, time.Second, func(context.Context) error { return frame.Read(s, 8<<10, share) }) != nil {
					return
				}
				mu.Lock()
				goesOn := meddle(m, share)
				mu.Unlock()
				if goesOn && arrived(m, share) {
					m.Multipath.Receive(share)
				} else if goesOn {
					m.Multipath.Pass(share)
				}
			})
		}
		test(t, n, ring[0], ring[12])
	})
}

func arrived(at *light.Member, share *pb.Share) bool {
	return cert.Key(share.To) == at.Certificate().Key
}

func accepted(t *testing.T, m *light.Member) (multipath.Agreement, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	return m.Multipath.Accept(ctx)
}

func TestTwoMembersGetOneKey(t *testing.T) {
	run(t, nil, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		seen := map[[32]byte]bool{}
		for _, terms := range []multipath.Terms{{}, {}, {Shares: 2}, {Shares: 9, Threshold: 4}, {Shares: 64}} {
			hers, err := alice.Multipath.Agree(t.Context(), bob.Certificate(), terms)
			n.Must(err)
			his, err := accepted(t, bob)
			if n.Must(err); *hers.Secret != *his.Secret || seen[*his.Secret] || his.With.Peer != alice.Host.ID() {
				t.Errorf("%+v: %s and %s", terms, hers.Fingerprint(), his.Fingerprint())
			}
			seen[*his.Secret] = true
		}
	})
}

func TestTheTwoWaysRoundShareNoRelay(t *testing.T) {
	relays := map[bool]map[*light.Member]bool{false: {}, true: {}}
	run(t, func(at *light.Member, share *pb.Share) bool {
		if share.Stage == pb.Share_OFFER && !arrived(at, share) {
			relays[share.Anticlockwise][at] = true
		}
		return true
	}, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		for range 10 {
			_, err := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{})
			n.Must(err)
		}
		time.Sleep(time.Second)
	})
	for m := range relays[true] {
		if relays[false][m] {
			t.Errorf("%s relayed both ways", m.Host.ID())
		}
	}
	if len(relays[true]) < 5 || len(relays[false]) < 5 {
		t.Errorf("only %d and %d relays", len(relays[false]), len(relays[true]))
	}
}

func TestMeddlingFailsTheAgreement(t *testing.T) {
	forged := multipath.Forge(10)
	for name, c := range map[string]struct {
		hits func(*pb.Share) bool
		want error
	}{
		"one share of the offer":  {func(s *pb.Share) bool { return s.Stage == pb.Share_OFFER && s.Index == 3 }, multipath.ErrLost},
		"one share of the answer": {func(s *pb.Share) bool { return s.Stage == pb.Share_ANSWER && s.Index == 7 }, multipath.ErrConfirmation},
		"all shares but one":      {func(s *pb.Share) bool { return s.Stage != pb.Share_CONFIRMATION && s.Index > 0 }, multipath.ErrLost},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(_ *light.Member, share *pb.Share) bool {
				if c.hits(share) {
					share.Element = forged[share.Index]
				}
				return true
			}, func(t *testing.T, _ *testnet.Net, alice, bob *light.Member) {
				_, hers := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{})
				if _, his := accepted(t, bob); !errors.Is(hers, c.want) || his == nil {
					t.Errorf("%v and %v", hers, his)
				}
			})
		})
	}
}

// The attacker answers from the shares that it has, with one of
// its making for any that it lacks, and nothing reaches the true responder.
func TestItTakesEveryShareToStandInTheMiddle(t *testing.T) {
	for lacking, want := range []error{nil, multipath.ErrConfirmation} {
		var spy multipath.Spy
		run(t, func(_ *light.Member, share *pb.Share) bool {
			if share.Stage == pb.Share_OFFER {
				if int(share.Index) < lacking {
					share.Element = multipath.Forge(2)[0]
				}
				spy(share)
			}
			return share.Stage != pb.Share_OFFER
		}, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
			mallory := impostor(n, bob)
			spy = mallory.Multipath.PoseAsResponder(alice.Certificate())
			if _, err := alice.Multipath.Agree(t.Context(), mallory.Certificate(), multipath.Terms{}); !errors.Is(err, want) {
				t.Errorf("lacking %d shares: %v", lacking, err)
			}
		})
	}
}

func TestAThresholdGetsPastDroppers(t *testing.T) {
	run(t, func(_ *light.Member, share *pb.Share) bool { return share.Index%4 != 0 }, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		if _, err := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{}); !errors.Is(err, multipath.ErrLost) {
			t.Error(err)
		}
		_, err := alice.Multipath.Agree(t.Context(), bob.Certificate(), multipath.Terms{Threshold: 7})
		n.Must(err)
	})
}

// impostor has the authority's key certify a second peer for the victim's place.
func impostor(n *testnet.Net, victim *light.Member) *light.Member {
	h, credential := n.Host(), *victim.Node.Credential()
	credential.Certificate = n.Certify(h, *victim.Certificate())
	return n.Start(h, &credential, light.Options{})
}

func TestAnImpostorWithAValidCertificateIsExposed(t *testing.T) {
	run(t, nil, func(t *testing.T, n *testnet.Net, alice, bob *light.Member) {
		mallory := impostor(n, bob)
		if _, err := alice.Multipath.Agree(t.Context(), mallory.Certificate(), multipath.Terms{}); !errors.Is(err, multipath.ErrImpostor) {
			t.Error(err)
		}
		for _, m := range []*light.Member{alice, bob} {
			if c := m.Node.Status().Conflicts; len(c) != 1 || c[0].Rival.Peer != mallory.Host.ID() {
				t.Errorf("conflicts: %v", c)
			}
		}
	})
}

func FuzzShare(f *testing.F) {
	members := testnet.Loopback(f, cert.DefaultParams(), 2, light.Options{})
	offer := &pb.Share{Stage: pb.Share_OFFER, Session: bytes.Repeat([]byte{1}, 16), Shares: 2, Threshold: 2, Element: multipath.Forge(2)[0]}
	for offer.Index = range uint32(2) {
		raw, _ := proto.Marshal(offer)
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		share := &pb.Share{Initiator: members[0].Certificate().Bytes(), Responder: members[1].Certificate().Bytes()}
		if (proto.UnmarshalOptions{Merge: true}).Unmarshal(raw, share) == nil {
			members[1].Multipath.Receive(share)
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if a, err := members[1].Multipath.Accept(ctx); err == nil {
			t.Errorf("an agreement that nobody confirmed: %v", a)
		}
	})
}
