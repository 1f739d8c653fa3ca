package blocks_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A shelf is the blocks that mock relays have, by the bytes of their CIDs.
type shelf map[string][]byte

func stock(count, size int) (s shelf, cids []cid.Cid) {
	s = shelf{}
	for i := range count {
		block := blockformat.NewBlock(fmt.Appendf(make([]byte, size), "%d", i))
		s[block.Cid().KeyString()], cids = block.RawData(), append(cids, block.Cid())
	}
	return s, cids
}

// A manner is what a mock relay does with the i-th want of a stream, given the true answer. It
// returns after how long to send what, which may be nothing.
type manner func(i int, truth *pb.Block) (time.Duration, *pb.Block)

// hangUp is the answer that ends the stream, and atWork one that is repeated for ever.
var hangUp, atWork = new(pb.Block), new(pb.Block)

func missing(b *pb.Block) *pb.Block { return &pb.Block{Cid: b.Cid, Missing: true} }

func honest(_ int, b *pb.Block) (time.Duration, *pb.Block) {
	if b.Missing {
		return 5 * time.Second, b
	}
	return 0, b
}

var lies = map[string]manner{
	"says missing":        func(_ int, b *pb.Block) (time.Duration, *pb.Block) { return 0, missing(b) },
	"pretends to search":  func(_ int, b *pb.Block) (time.Duration, *pb.Block) { return 5 * time.Second, missing(b) },
	"sends false bytes":   func(_ int, b *pb.Block) (time.Duration, *pb.Block) { return 0, &pb.Block{Cid: b.Cid, Data: b.Cid} },
	"hangs up":            func(int, *pb.Block) (time.Duration, *pb.Block) { return 0, hangUp },
	"is silent":           func(int, *pb.Block) (time.Duration, *pb.Block) { return 0, nil },
	"is at work for ever": func(int, *pb.Block) (time.Duration, *pb.Block) { return 14 * time.Second, atWork },
	"trickles": func(i int, b *pb.Block) (time.Duration, *pb.Block) {
		return time.Duration(i+1) * 14 * time.Second, b
	},
	"sits on a few": func(i int, b *pb.Block) (time.Duration, *pb.Block) {
		if i%40 == 3 {
			return 0, nil
		}
		return time.Duration(i) * 900 * time.Millisecond, b
	},
	"denies all but the first": func(i int, b *pb.Block) (time.Duration, *pb.Block) {
		if i == 0 {
			return 0, b
		}
		return 0, missing(b)
	},
}

// mock has a member answer readers from a shelf, in the manner that choose gives for each stream.
func mock(m *light.Member, s shelf, choose func() manner) {
	m.Anon.Handle("skipstone/blocks/1", func(ctx context.Context, conn net.Conn) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		writing := make(chan struct{}, 1)
		how, i := choose(), 0
		for want := new(pb.Want); frame.Read(conn, wire.MaxFrame, want) == nil; {
			for _, raw := range want.Cids {
				data, has := s[string(raw)]
				delay, answer := how(i, &pb.Block{Cid: raw, Data: data, Missing: !has})
				i++
				if answer == hangUp {
					_ = conn.Close()
					return
				}
				// The nanoseconds keep the answers in order.
				delay += time.Duration(i)
				go func() {
					for again := answer != nil; again && clock.Sleep(ctx, delay); again = answer == atWork {
						writing <- struct{}{}
						_ = frame.Write(conn, answer)
						<-writing
					}
				}()
			}
		}
	})
}

// A script has the first streams that come to any relay lie, and notes where each has come.
type script struct {
	mu    sync.Mutex
	asked []peer.ID
}

func lieFirst(n *testnet.Net, s shelf, liars int, lie manner) *script {
	sc := new(script)
	for _, m := range n.Correct() {
		mock(m, s, func() manner {
			sc.mu.Lock()
			defer sc.mu.Unlock()
			if sc.asked = append(sc.asked, m.Host.ID()); len(sc.asked) <= liars {
				return lie
			}
			return honest
		})
	}
	return sc
}

func (sc *script) relays() []peer.ID {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	return slices.Clone(sc.asked)
}

// readAll returns how many blocks have come, and how long that has taken.
func readAll(ctx context.Context, from exchange.Fetcher, cids []cid.Cid) (got int, took time.Duration) {
	began := time.Now()
	if arrivals, err := from.GetBlocks(ctx, cids); err == nil {
		for range arrivals {
			got++
		}
	}
	return got, time.Since(began)
}

// All cases share one network, which is most of their cost.
func TestLastRelaysThatLieCostLittleTime(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(8, 0, "")
		reader := blocks.NewExchange(n.Add(authority.Terms{Client: true}).Anon)
		s, cids := stock(120, 10)
		for _, c := range []struct {
			lie          string
			liars, asked int
			from, to     time.Duration
		}{
			{"says missing", 5, 6, 0, 5 * time.Second},
			{"sends false bytes", 5, 6, 0, 5 * time.Second},
			{"hangs up", 5, 6, 0, 5 * time.Second},
			{"pretends to search", 1, 3, 10 * time.Second, 12 * time.Second},
			{"is silent", 1, 2, 15 * time.Second, 18 * time.Second},
			// A guard can do these too, so they must not be cheap.
			{"is at work for ever", 1, 2, time.Minute, 63 * time.Second},
			{"trickles", 1, 2, time.Minute, 70 * time.Second},
			{"sits on a few", 1, 2, time.Minute, 95 * time.Second},
		} {
			ctx, cancel := context.WithTimeout(t.Context(), c.to)
			script := lieFirst(n, s, c.liars, lies[c.lie])
			got, took := readAll(ctx, reader, cids)
			if cancel(); got != len(cids) || took < c.from || len(script.relays()) > c.asked {
				t.Errorf("a relay that %s: %d blocks in %v from %d relays", c.lie, got, took, len(script.relays()))
			}
		}
	})
}

func TestASessionMovesOnTogetherAndForGood(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(6, 0, "")
		reader := blocks.NewExchange(n.Add(authority.Terms{Client: true}).Anon)
		s, cids := stock(20, 10)
		ctx := anon.Isolate(t.Context(), "one site")
		script := lieFirst(n, s, 2, lies["denies all but the first"])
		session := reader.NewSession(ctx)
		for part := range slices.Chunk(cids, 10) {
			var fetches sync.WaitGroup
			for _, c := range part {
				fetches.Go(func() {
					if _, err := session.GetBlock(ctx, c); err != nil {
						t.Error(err)
					}
				})
			}
			fetches.Wait()
		}
		asked := script.relays()
		if len(asked) != 3 || asked[0] == asked[1] || slices.Contains(asked[:2], asked[2]) {
			t.Fatalf("the session has asked %v", asked)
		}

		// Its pipe is closed when idle, and it finds its way back to the relay that was honest.
		time.Sleep(35 * time.Second)
		_, err := session.GetBlock(ctx, cids[1])
		if n.Must(err); slices.Contains(asked[:2], script.relays()[3]) {
			t.Error("the session has gone back to a liar")
		}

		ctx = anon.Isolate(t.Context(), "another site")
		liar, err := n.Members[6].Anon.Circuit(ctx)
		n.Must(err)
		lieFirst(n, s, 1, lies["sends false bytes"])
		_, err = reader.GetBlock(ctx, cids[0])
		n.Must(err)
		if next, _ := n.Members[6].Anon.Circuit(ctx); next == liar {
			t.Error("the label's next session would begin with the liar")
		}
	})
}

// Only the first block is announced. The first relay sends it after the second, and denies the third.
func TestTheNextRelayFindsWhatNobodyAnnounces(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		_, cids, stop := provide(t, n, 3, 10)
		defer stop()
		s, _ := stock(3, 10)
		ctx := anon.Isolate(t.Context(), "one read")
		mock(lastRelay(ctx, n, n.Members[0]), s, func() manner {
			return func(i int, b *pb.Block) (time.Duration, *pb.Block) {
				if i >= 2 {
					return time.Second, missing(b)
				}
				return time.Duration(1-i) * time.Millisecond, b
			}
		})
		if got, took := readAll(ctx, blocks.NewExchange(n.Members[0].Anon), cids); got != 3 {
			t.Errorf("%d blocks in %v", got, took)
		}
	})
}

func lastRelay(ctx context.Context, n *testnet.Net, reader *light.Member) *light.Member {
	c, err := reader.Anon.Circuit(ctx)
	n.Must(err)
	return n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool { return m.Host.ID() == c.Relays()[2].Peer })]
}

func TestABlockThatNobodyHasHoldsUpNoOther(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		s, cids := stock(300, 10)
		delete(s, cids[0].KeyString())
		script := lieFirst(n, s, 0, nil)
		session, began := blocks.NewExchange(n.Members[0].Anon).NewSession(t.Context()), time.Now()
		arrivals, err := session.GetBlocks(t.Context(), append(cids, cids[1]))
		n.Must(err)
		got, last := 0, time.Duration(0)
		for range arrivals {
			got, last = got+1, time.Since(began)
		}
		if got != 299 || last > 2*time.Second {
			t.Errorf("%d blocks have come within %v", got, last)
		}
		err = session.(interface{ Err() error }).Err()
		if took := time.Since(began); !ipld.IsNotFound(err) || took > 30*time.Second || len(script.relays()) > 15 {
			t.Errorf("after %v and %d relays: %v", took, len(script.relays()), err)
		}
	})
}
