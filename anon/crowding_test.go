package anon_test

import (
	"context"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A dripping exchange stands for Bitswap with a provider that pauses before each block.
type dripping struct {
	blocks.Exchange
	pause time.Duration
	has   *sync.Map
}

func (d dripping) NewSession(context.Context) exchange.Fetcher { return d }

func (d dripping) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	out := make(chan blockformat.Block)
	go func() {
		defer close(out)
		for _, c := range cids {
			block, _ := d.has.Load(c)
			if !clock.Sleep(ctx, d.pause) {
				return
			}
			select {
			case out <- block.(blockformat.Block):
			case <-ctx.Done():
				return
			}
		}
	}()
	return out, nil
}

func (d dripping) make(count int) (cids []cid.Cid) {
	for range count {
		block := blockformat.NewBlock(pathing.RandomBytes(16))
		d.has.Store(block.Cid(), block)
		cids = append(cids, block.Cid())
	}
	return cids
}

// Every relay is honest. A browser has six requests for one site open, which share a label.
func TestASlowProviderMovesNoGuard(t *testing.T) {
	const pause = 4 * time.Second
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring, provider := grow(n, 10), dripping{pause: pause, has: new(sync.Map)}
		for _, m := range ring {
			blocks.Serve(m.Anon, provider, nil)
		}
		reader := clientOf(n, ring[1])
		ctx, cancel := context.WithTimeout(anon.Isolate(t.Context(), "gateway site"), 20*time.Minute)
		defer cancel()
		var requests sync.WaitGroup
		for range 6 {
			requests.Go(func() {
				for clock.Sleep(ctx, 10*time.Millisecond) {
					if arrivals, err := blocks.NewExchange(reader.Anon).GetBlocks(ctx, provider.make(8)); err == nil {
						for range arrivals {
						}
					}
				}
			})
		}
		requests.Wait()
		if former := reader.Anon.Client().Memory().Former; len(former) > 0 {
			t.Errorf("%d honest guards were dropped in 20 minutes", len(former))
		}
	})
}

// A trickling link passes two cells a second to the client, once it is told to.
type trickling struct {
	network.Stream
	on *atomic.Bool
}

func (s trickling) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, cell.Size) {
		if s.on.Load() {
			time.Sleep(time.Second / 2)
		}
		if _, err := s.Stream.Write(part); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// The guard lets enough through for no circuit to be lost, and no block to arrive.
func TestAGuardThatTricklesGainsFewDraws(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring, provider := grow(n, 6), dripping{has: new(sync.Map)}
		block := blockformat.NewBlock(make([]byte, 400*cell.Size))
		provider.has.Store(block.Cid(), block)
		guard := ring[1]
		reader := clientOf(n, guard)
		var on atomic.Bool
		var draws atomic.Int32
		carrying(guard, func(from *cert.Certificate, link network.Stream) network.Stream {
			if from.Peer != reader.Host.ID() {
				return link
			}
			return trickling{link, &on}
		})
		for _, m := range ring {
			blocks.Serve(m.Anon, provider, nil)
			serve := handler(m, "skipstone/blocks/1")
			m.Anon.Handle("skipstone/blocks/1", func(ctx context.Context, conn net.Conn) {
				draws.Add(1)
				serve(ctx, conn)
			})
		}
		ctx, cancel := context.WithTimeout(anon.Isolate(t.Context(), "one read"), 110*time.Second)
		defer cancel()
		must(reader.Anon.Circuit(ctx))
		time.Sleep(time.Second) // for the spare circuits
		on.Store(true)
		_, err := blocks.NewExchange(reader.Anon).GetBlock(ctx, block.Cid())
		if on.Store(false); draws.Load() > 2 {
			t.Errorf("%d last relays in under two minutes: %v", draws.Load(), err)
		}
	})
}

// One member keeps four batches by each of eight previous hops, for 21 tiny blocks a second.
func TestOneMemberCannotKeepAllBatchesOfARelay(t *testing.T) {
	const ways = 8
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring, provider := grow(n, 12), dripping{pause: 1500*time.Millisecond + 137*time.Microsecond, has: new(sync.Map)}
		relay, attacker, reader := ring[0], ring[1], ring[2]
		blocks.Serve(relay.Anon, provider, nil)
		want := func(conn net.Conn, count int) {
			w := new(pb.Want)
			for _, c := range provider.make(count) {
				w.Cids = append(w.Cids, c.Bytes())
			}
			check(frame.Write(conn, w))
		}
		for _, via := range ring[3:][:ways] {
			conn := must(must(attacker.Anon.BuildAlong(t.Context(), key(via), key(relay))).Open(t.Context(), "skipstone/blocks/1"))
			want(conn, 256)
			go func() {
				for frame.Read(conn, wire.MaxFrame, new(pb.Block)) == nil {
				}
			}()
		}
		time.Sleep(time.Second)
		conn := must(must(reader.Anon.BuildAlong(t.Context(), key(ring[11]), key(relay))).Open(t.Context(), "skipstone/blocks/1"))
		want(conn, 1)
		began := time.Now()
		err := frame.Read(conn, wire.MaxFrame, new(pb.Block))
		if took := time.Since(began); err != nil || took > 15*time.Second {
			t.Errorf("a reader by a way of its own waited %v for one block (%v); at 15 s it blames its guard", took, err)
		}
	})
}

// Anyone may listen at a point, and is given the passes with the requests.
func TestAReplayedKnockUsesUpNoPass(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		grow(n, 8)
		attacker, visitor := n.Members[6], n.Members[7]
		at, pass := points(attacker, "clinic")[:1], takePasses(t.Context(), visitor)[0]
		ctx, stop := context.WithCancel(t.Context())
		var flood sync.WaitGroup
		defer flood.Wait()
		defer stop()
		var favoured sync.Map
		conn := must(subscribe(ctx, must(attacker.Anon.BuildAlong(ctx, at...))))
		go func() {
			for first := true; ; first = false {
				r := new(pb.Request)
				if frame.Read(conn, wire.MaxFrame, r) != nil {
					return
				}
				favoured.LoadOrStore(string(r.Sealed), r.Pass != nil)
				if first {
					knockAll(ctx, &flood, attacker, at, 200*time.Millisecond, func() *pb.Request { return r })
				}
			}
		}()
		honoured := 0
		for range 20 {
			sealed := pathing.RandomBytes(onion.MessageSize)
			c := must(visitor.Anon.BuildAlong(ctx, at...))
			check(c.Call(ctx, wire.KnockService, &pb.Request{Sealed: sealed, Pass: pass.Show(sealed)}, &pb.Blob{}))
			check(c.Close())
			time.Sleep(7300 * time.Millisecond)
			if with, _ := favoured.Load(string(sealed)); with == true {
				honoured++
			}
		}
		if honoured < 20 {
			t.Errorf("%d of 20 knocks, one in 7 s, were passed on with their pass", honoured)
		}
	})
}
