package fetch_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/ipld/merkledag"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

// The liars are nearer than the true provider, are named before it, and outnumber Kubo's ten.
func TestOneHonestProviderIsEnoughAmongLiarsOfEachKind(t *testing.T) {
	for _, ruse := range adversary.Ruses {
		for _, connected := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, connected %t", ruse, connected), func(t *testing.T) {
				inSwarm(t, func(t *testing.T, s *swarm) {
					provider, _ := s.provider()
					s.distance.Set(provider.ID(), 25*time.Millisecond)
					read := func(name string, liars int) time.Duration {
						h := s.Host()
						x := s.node(h, nil)
						if connected {
							s.connect(h, provider)
						}
						for range liars {
							s.connect(h, s.liar(ruse))
						}
						took := get(t, x, file(t, s.store, name, 60, 0))
						time.Sleep(time.Minute)
						if got := sourceOf(x, provider); got.Withheld > 0 {
							t.Errorf("the true provider has %+v", got)
						}
						return took
					}
					alone, among := read("alone", 0), read("among liars", 12)
					if t.Logf("%v, and %v without liars", among, alone); among > 2*alone+time.Second {
						t.Error("want at most twice that, and a second")
					}
				})
			})
		}
	}
}

func TestReadersGetTheFileAmongMembersWhoAnnounceIt(t *testing.T) {
	testnet.Run(t, testnet.Config{Options: light.Options{Relay: true, Broadcast: true}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		store := newStore()
		client := func(o light.Options) *light.Member {
			h := n.Host()
			return n.Start(h, n.Enrol(h, authority.Terms{Client: true}), o)
		}
		announcers := []*light.Member{client(light.Options{Blocks: store})}
		for i := range 6 {
			liar := client(light.Options{})
			defer adversary.Withhold(liar.Host, []adversary.Ruse{adversary.Mute, adversary.Boast}[i%2], nil, nil).Close()
			announcers = append(announcers, liar)
		}
		reader := client(light.Options{})
		for way, from := range map[string]exchange.SessionExchange{"directly": reader.Exchange, "through circuits": blocks.NewExchange(reader.Anon)} {
			for i := range 3 {
				cids := file(t, store, fmt.Sprint(way, i), 20, 0)
				for _, m := range announcers {
					n.Must(m.DHT.Provide(t.Context(), cids[0], true))
				}
				if took := get(t, from, cids); took > 2*time.Second {
					t.Errorf("%s it takes %v", way, took)
				}
			}
		}
	})
}

func TestItShowsWhoWithholds(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		liar, x, cids := s.liar(adversary.Boast), s.node(s.Host(), nil), file(t, s.store, "file", 10, 0)
		var reading sync.WaitGroup
		reading.Go(func() { get(t, x, cids) })
		time.Sleep(3 * time.Second)
		if got := x.Holdups(); len(got) != 1 || got[0].Cid != cids[0] || got[0].Peers[0] != liar.ID() || !x.Wanted(cids[0]) {
			t.Errorf("the holdups are %+v", got)
		}
		provider, _ := s.provider()
		reading.Wait()
		if len(x.Holdups()) > 0 || sourceOf(x, liar).Withheld == 0 || sourceOf(x, provider).Delivered != 10 {
			t.Errorf("afterwards: %+v, %+v", x.Holdups(), x.Sources())
		}
	})
}

func TestACrowdOfReadersFinishes(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		h := s.Host()
		s.providers = append(s.providers, h)
		s.stock(h, s.store) // which drops wants beyond 1,024
		x := s.node(s.Host(), nil)
		var crowd sync.WaitGroup
		for i := range 200 {
			cids := file(t, s.store, fmt.Sprint("file ", i), 9, 0)
			crowd.Go(func() {
				if took := get(t, x, cids); took > 4*time.Second { // a want that is dropped takes longer
					t.Errorf("a reader takes %v", took)
				}
			})
		}
		crowd.Wait()
	})
}

func TestWantsEndWithTheirLastReader(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		_, provider := s.provider()
		h := s.Host()
		x, cids := s.node(h, nil), file(t, s.store, "file", 100, 0)
		requireWants := func(count int) {
			t.Helper()
			time.Sleep(time.Second)
			if ours, theirs := x.Wantlist(), provider.Bitswap.WantlistForPeer(h.ID()); len(ours) != count || len(theirs) != count {
				t.Fatalf("%d wants, and %d at the provider; want %d", len(ours), len(theirs), count)
			}
		}
		var both sync.WaitGroup
		for i := range 2 {
			both.Go(func() {
				time.Sleep(time.Duration(i) * 7 * time.Millisecond)
				get(t, x, cids)
			})
		}
		both.Wait()
		requireWants(0)
		get(t, x, cids) // as after garbage collection

		absent := file(t, newStore(), "absent", 1, 0)
		first, endFirst := context.WithCancel(t.Context())
		second, endSecond := context.WithCancel(t.Context())
		_, err1 := x.GetBlocks(first, absent)
		_, err2 := x.NewSession(second).GetBlocks(t.Context(), absent)
		s.Must(errors.Join(err1, err2))
		requireWants(1)
		endFirst()
		requireWants(1)
		endSecond()
		requireWants(0)
	})
}

func TestABlockThatIsAddedMeanwhileEndsTheWait(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		x := s.node(s.Host(), s.store)
		get(t, x, file(t, s.store, "just before it is wanted", 1, 0))

		block := blockformat.NewBlock([]byte("later"))
		time.AfterFunc(time.Second, func() { s.Must(x.NotifyNewBlocks(t.Context(), block)) })
		get(t, x, []cid.Cid{block.Cid()})
	})
}

func TestAReadGoesOnWhenItsProviderIsBack(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		provider, _ := s.provider()
		x, cids := s.node(s.Host(), nil), file(t, s.store, "file", 600, 0)
		var reading sync.WaitGroup
		reading.Go(func() { get(t, x, cids) })
		for sourceOf(x, provider).Delivered == 0 {
			time.Sleep(time.Millisecond)
		}
		s.providers = nil
		s.Isolate(provider.ID())
		time.Sleep(20 * time.Second)
		if len(x.Wantlist()) == 0 {
			t.Error("the read was over before the provider went")
		}
		s.Reconnect(provider.ID())
		reading.Wait()
	})
}

func TestStockBitswapServesUsAndIsServed(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		empty := merkledag.NewRawNode(nil)
		s.Must(s.store.Put(t.Context(), empty))
		cids := append(file(t, s.store, "file", 40, 100<<10), empty.Cid())
		for _, oursServes := range []bool{true, false} {
			ours, theirs := s.Host(), s.Host()
			if oursServes {
				s.node(ours, s.store)
				stock := s.stock(theirs, newStore())
				s.connect(theirs, ours)
				get(t, stock, cids)
				continue
			}
			s.stock(theirs, s.store)
			s.connect(theirs, ours)
			get(t, s.node(ours, nil), cids)
		}
	})
}

// Each asks for many blocks, and never reads the stream that they come on.
func TestReadersWhoTakeNothingHoldUpNoOther(t *testing.T) {
	t.Run("fewer than the workers", func(t *testing.T) { readBesideHoarders(t, 0) })
	t.Run("more, once they are found out", func(t *testing.T) { readBesideHoarders(t, 20*time.Second, bitswap.TaskWorkerCount(16)) })
}

func readBesideHoarders(t *testing.T, after time.Duration, options ...bitswap.Option) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		s.options = options
		provider, _ := s.provider()
		greed := message.New(true)
		for _, c := range file(t, s.store, "bait", 200, 64<<10) {
			greed.AddEntry(c, 1, pb.Message_Wantlist_Block, true)
		}
		over := make(chan struct{})
		defer close(over)
		for range 24 {
			h := s.Host()
			h.SetStreamHandler(bsnet.ProtocolBitswap, func(stream network.Stream) {
				<-over
				_ = stream.Reset()
			})
			s.connect(h, provider)
			stream, err := h.NewStream(t.Context(), provider.ID(), bsnet.ProtocolBitswap)
			s.Must(err)
			s.Must(greed.ToNetV1(stream))
		}
		time.Sleep(after)
		x := s.node(s.Host(), nil)
		for i := range 12 {
			time.Sleep(2500 * time.Millisecond)
			if took := get(t, x, file(t, s.store, fmt.Sprint("file ", i), 5, 0)); took > time.Second {
				t.Fatalf("read %d takes %v", i, took)
			}
		}
	})
}

func TestOnlyProvidersHearWhatIsFetchedForOthers(t *testing.T) {
	tap := new(testnet.Tap)
	testnet.Run(t, testnet.Config{Wrap: tap.Wrap, Options: light.Options{Broadcast: true}}, func(t *testing.T, n *testnet.Net) {
		member := func(o light.Options) *light.Member {
			h := n.Host()
			return n.Start(h, n.Enrol(h, authority.Terms{}), o)
		}
		store := newStore()
		relay, guard := member(light.Options{Blocks: newStore()}), member(light.Options{Blocks: newStore()})
		provider := member(light.Options{Blocks: store})
		n.Settle()
		guardHears := func(by exchange.SessionExchange, name string) bool {
			cids := file(t, store, name, 5, 0)
			n.Must(provider.DHT.Provide(t.Context(), cids[0], true))
			tap.Take()
			get(t, by, cids)
			time.Sleep(time.Second)
			return slices.ContainsFunc(tap.Take(), func(r testnet.Read) bool {
				return r.By == guard.Host.ID() && slices.ContainsFunc(cids, func(c cid.Cid) bool { return bytes.Contains(r.Data, c.Hash()) })
			})
		}
		if !guardHears(relay.Exchange, "its own") {
			t.Error("the node's own reads broadcast nothing")
		}
		if guardHears(relay.Exchange.ForOthers(), "another's") {
			t.Error("the guard has heard what is wanted")
		}
	})
}

func TestClosingEndsReads(t *testing.T) {
	inSwarm(t, func(t *testing.T, s *swarm) {
		x := s.node(s.Host(), nil)
		go func() {
			synctest.Wait()
			_ = x.Close()
		}()
		if _, err := x.GetBlock(t.Context(), file(t, s.store, "absent", 1, 0)[0]); err == nil {
			t.Error("there is no error")
		}
	})
}
