package blocks_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func config() testnet.Config {
	return testnet.Config{Settings: authority.Settings{CertificateLifetime: 2 * time.Hour}, Options: light.Options{Relay: true}}
}

// provide gives a new client, which is never a relay, some blocks to serve.
func provide(t *testing.T, n *testnet.Net, count, size int) (provider peer.ID, cids []cid.Cid, stop func()) {
	m, store := n.Add(authority.Terms{Client: true}), blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
	for i := range count {
		block := blockformat.NewBlock(fmt.Appendf(make([]byte, size), "%d", i))
		n.Must(store.Put(t.Context(), block))
		cids = append(cids, block.Cid())
	}
	n.Must(m.DHT.Provide(t.Context(), cids[0], true))
	server := bitswap.New(t.Context(), bsnet.NewFromIpfsHost(m.Host), nil, store)
	return m.Host.ID(), cids, func() { n.Must(server.Close()) }
}

func TestOnlyTheLastRelayAndTheProviderSeeTheCID(t *testing.T) {
	cfg, tap := config(), new(testnet.Tap)
	cfg.Wrap = tap.Wrap
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(14, 4, adversary.Mixed)
		provider, cids, stop := provide(t, n, 300, 10_000)
		defer stop()
		reader := n.Correct()[3]
		time.Sleep(time.Second) // the reader may still be passing the provider's requests on
		tap.Take()

		session := blocks.NewExchange(reader.Anon).NewSession(t.Context())
		_, err := session.GetBlock(t.Context(), cids[0])
		n.Must(err)
		began, got := time.Now(), 0
		rest, err := session.GetBlocks(t.Context(), cids[1:])
		for n.Must(err); got < 299 && <-rest != nil; {
			got++
		}
		if took := time.Since(began); got != 299 || took > 299*2*testnet.Latency {
			t.Errorf("%d blocks in %v of virtual time, where one round trip takes %v", got, took, 8*testnet.Latency)
		}
		if found := <-reader.DHT.Via(reader.Anon).FindProvidersAsync(t.Context(), cids[0], 1); found.ID != provider {
			t.Errorf("found %v", found)
		}

		mayKnow := []peer.ID{provider}
		for _, c := range reader.Anon.Circuits() {
			mayKnow = append(mayKnow, c.Relays()[2].Peer)
		}
		// The overlay's relays and the owners see the keys at which the record is.
		var keys [][]byte
		for p := range records.Places {
			keys = append(keys, []byte(p.Of(records.KeyOf(cids[0].Hash()))))
		}
		showsKey := func(r testnet.Read) bool {
			return slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Contains(r.Data, key) })
		}
		sawCID, readerSawKey := 0, false
		reads := tap.Take()
		for _, r := range reads {
			readerSawKey = readerSawKey || r.By == reader.Host.ID() && showsKey(r)
		}
		for _, r := range reads {
			if slices.ContainsFunc(cids[:20], func(c cid.Cid) bool { return bytes.Contains(r.Data, c.Hash()) }) {
				if sawCID++; !slices.Contains(mayKnow, r.By) || !slices.Contains(mayKnow, r.From) {
					t.Errorf("%s saw a CID from %s on %s", r.By, r.From, r.Protocol)
				}
			}
			if r.From == reader.Host.ID() && showsKey(r) && (!readerSawKey || signs(r, reader, keys)) {
				t.Errorf("%s saw the record's key come from the reader", r.By)
			}
		}
		if sawCID == 0 || reader.DHT.Via(reader.Anon).Provide(t.Context(), cids[0], true) == nil {
			t.Error("the tap heard nothing, or an anonymous view has published")
		}
	})
}

// signs reports whether a stream has a request for one of the keys that m has signed,
// and not just passed on as any member does.
func signs(r testnet.Read, m *light.Member, keys [][]byte) bool {
	for stream := bytes.NewReader(r.Data); r.Protocol == wire.OverlayProtocol && stream.Len() > 0; {
		var f pb.Frame
		if frame.Read(stream, wire.MaxFrame, &f) == nil && slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Equal(f.GetForward().GetTarget(), key) }) {
			// Slot 0 is the stream's sender.
			if f.GetForward().Origin.Slot == 0 || bytes.Contains(f.GetForward().Origin.Contact, m.Certificate().Bytes()) {
				return true
			}
		}
	}
	return false
}

// throttle holds each of a peer's links to so many bytes a second.
func throttle(n *testnet.Net, id peer.ID, rate float64) {
	for _, other := range n.Links.Peers() {
		for _, link := range n.Links.LinksBetweenPeers(id, other) {
			link.SetOptions(mocknet.LinkOptions{Latency: testnet.Latency, Bandwidth: rate})
		}
	}
}

// The block takes 8 s, which is longer than a relay searches.
func TestASlowBlockNeedsNoSecondRelay(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		provider, cids, stop := provide(t, n, 1, 256<<10)
		defer stop()
		throttle(n, provider, 32<<10)
		ctx, began := anon.Isolate(t.Context(), "one read"), time.Now()
		last := lastRelay(ctx, n, n.Members[0])
		for _, m := range n.Correct() {
			if m != last {
				m.Anon.Handle("skipstone/blocks/1", func(context.Context, net.Conn) { t.Error("another relay is asked") })
			}
		}
		if _, err := blocks.NewExchange(n.Members[0].Anon).GetBlock(ctx, cids[0]); err != nil || time.Since(began) < 6*time.Second {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}

func TestARelayLooksForProvidersAtOnce(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		_, cids, stop := provide(t, n, 1, 100)
		defer stop()
		c, err := n.Members[0].Anon.Circuit(t.Context())
		n.Must(err)
		conn, err := c.Open(t.Context(), "skipstone/blocks/1")
		n.Must(err)
		defer conn.Close()
		time.Sleep(100 * time.Millisecond)
		began, answer := time.Now(), new(pb.Block)
		n.Must(frame.Write(conn, &pb.Want{Cids: [][]byte{cids[0].Bytes()}}))
		n.Must(frame.Read(conn, wire.MaxFrame, answer))
		if took := time.Since(began); answer.Missing || took > time.Second {
			t.Errorf("after %v of virtual time, missing: %t", took, answer.Missing)
		}
	})
}

func TestFailuresSayWhy(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		exchange, c := blocks.NewExchange(n.Members[0].Anon), blockformat.NewBlock([]byte("nobody's")).Cid()
		if _, err := exchange.GetBlock(t.Context(), c); !errors.Is(err, anon.ErrNoCircuit) {
			t.Errorf("with too few relays: %v", err)
		}
		n.Grow(2, 0, "")
		if _, err := exchange.GetBlock(t.Context(), c); !ipld.IsNotFound(err) {
			t.Errorf("for a block that nobody has: %v", err)
		}
	})
}

func TestUnrelatedReadsComeByDifferentCircuits(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		block, circuits := blockformat.NewBlock([]byte("a block")), make(chan context.Context, 10)
		for _, m := range n.Members {
			m.Anon.Handle("skipstone/blocks/1", func(circuit context.Context, conn net.Conn) {
				if frame.Read(conn, wire.MaxFrame, new(pb.Want)) == nil {
					circuits <- circuit
					_ = frame.Write(conn, &pb.Block{Cid: block.Cid().Bytes(), Data: block.RawData()})
					_, _ = io.Copy(io.Discard, conn) // a reader retires the circuit of a relay that hangs up
				}
			})
		}
		read := func(ctx context.Context) context.Context {
			_, err := blocks.NewExchange(n.Members[0].Anon).GetBlock(ctx, block.Cid())
			n.Must(err)
			return <-circuits
		}
		related := anon.Isolate(t.Context(), "one site")
		if first := read(related); read(related) != first {
			t.Error("related reads do not share a circuit")
		}
		if first := read(t.Context()); read(t.Context()) == first {
			t.Error("a last relay can link two reads")
		}
	})
}

// slow finds nothing, and counts the searches that are going on.
type slow struct {
	blocks.Exchange
	now, most atomic.Int32
}

func (s *slow) NewSession(context.Context) exchange.Fetcher { return s }

func (s *slow) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	found := make(chan blockformat.Block)
	s.most.Store(max(s.most.Load(), s.now.Add(int32(len(cids)))))
	context.AfterFunc(ctx, func() {
		s.now.Add(-int32(len(cids)))
		close(found)
	})
	return found, nil
}

func TestMoreStreamsOrCircuitsTakeNoMoreOfARelay(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		attacker, held := n.Members[0], oneBlock{blockformat.NewBlock([]byte("a block"))}
		searches := map[peer.ID]*slow{}
		for _, m := range n.Members {
			searches[m.Host.ID()] = new(slow)
			blocks.Serve(m.Anon, searches[m.Host.ID()], held)
		}
		want := new(pb.Want)
		for i := range 256 {
			want.Cids = append(want.Cids, blockformat.NewBlock(fmt.Append(nil, i)).Cid().Bytes())
		}
		occupy := func(streams int) *slow {
			c, err := attacker.Anon.BuildCircuit(t.Context(), 2)
			n.Must(err)
			for range streams {
				conn, err := c.Open(t.Context(), "skipstone/blocks/1")
				n.Must(errors.Join(err, frame.Write(conn, want)))
			}
			time.Sleep(50 * time.Millisecond)
			return searches[c.Relays()[1].Peer]
		}
		if got := occupy(20).now.Load(); got != 32 {
			t.Errorf("one circuit of 20 streams has %d blocks sought", got)
		}
		var full *slow
		for range 30 {
			if s := occupy(1); s.now.Load() >= 256 {
				full = s
			}
		}
		if full == nil || full.most.Load() > 256+32 {
			t.Fatal("no relay is full, or one has sought too much")
		}
		for i, served := 0, 0; served < 3; i++ {
			if i%10 == 0 { // a reader never ends at its own guard
				n.Add(authority.Terms{Client: true})
			}
			reader := n.Members[len(n.Members)-1]
			ctx := anon.Isolate(t.Context(), fmt.Sprint(i))
			c, err := reader.Anon.Circuit(ctx)
			// To the relay, what comes through the attacker's guard is all one.
			if n.Must(err); searches[c.Relays()[2].Peer] == full && c.Relays()[1] != attacker.Anon.Circuits()[0].Relays()[0] {
				began := time.Now()
				if _, err := blocks.NewExchange(reader.Anon).GetBlock(ctx, held.Cid()); err != nil || time.Since(began) > time.Second {
					t.Errorf("at a full relay, a read took %v: %v", time.Since(began), err)
				}
				served++
			} else if i > 200 {
				t.Fatal("no reader comes to the full relay")
			}
		}
	})
}

type oneBlock struct{ blockformat.Block }

func (b oneBlock) Get(_ context.Context, c cid.Cid) (blockformat.Block, error) {
	if c != b.Cid() {
		return nil, ipld.ErrNotFound{Cid: c}
	}
	return b.Block, nil
}

func TestABlockMayBeAsLargeAsWithBitswap(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		_, cids, stop := provide(t, n, 1, 3<<20)
		defer stop()
		exchange := blocks.NewExchange(n.Members[0].Anon)
		_, err := exchange.GetBlock(t.Context(), cids[0])
		n.Must(err)

		huge := oneBlock{blockformat.NewBlock(make([]byte, 4<<20+1))}
		for _, m := range n.Correct() {
			blocks.Serve(m.Anon, blocks.NewExchange(m.Anon), huge)
		}
		if _, err := exchange.GetBlock(t.Context(), huge.Cid()); err == nil || !strings.Contains(err.Error(), "over 4 MiB") {
			t.Errorf("for a larger one: %v", err)
		}
	})
}

func TestARevokedReaderLosesItsCircuit(t *testing.T) {
	for name, c := range map[string]struct{ private, revoked bool }{
		"private": {true, true}, "public": {false, true}, "not revoked": {true, false},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := config()
			cfg.Wrap = testnet.Fenced
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Must(n.Authority.SetPrivate(c.private))
				n.Grow(5, 0, "")
				_, cids, stop := provide(t, n, 2, 10)
				defer stop()
				// It has no fence of its own to stop it.
				key, _, err := crypto.GenerateEd25519Key(nil)
				n.Must(err)
				h := n.HostWith(key)
				reader := n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{})
				session := blocks.NewExchange(reader.Anon).NewSession(t.Context())
				_, err = session.GetBlock(t.Context(), cids[0])
				n.Must(err)

				if c.revoked {
					n.Must(n.Authority.Revoke(h.ID()))
				}
				time.Sleep(10 * time.Second) // a circuit is soon closed if it is idle
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				defer cancel()
				if _, err = session.GetBlock(ctx, cids[1]); (err != nil) != c.revoked {
					t.Errorf("the second block: %v", err)
				}
			})
		})
	}
}
