package blocks_test

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A ring of spies pools what its members see as guards and as owners.
type spies struct {
	mu      sync.Mutex
	members map[peer.ID]bool
	// wakings are when a quiet circuit has carried something, and from whom.
	wakings []waking
	lookups []lookup
}

type waking struct {
	from peer.ID
	when time.Time
}

type lookup struct {
	by   peer.ID
	when time.Time
	find *pb.Find
	// key is the position of the query's key, at the first place.
	key uint64
}

type watchedHost struct {
	host.Host
	spies *spies
}

func (h watchedHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if id == wire.CircuitProtocol {
			s = &watchedStream{s, h.spies, time.Now()}
		}
		handle(s)
	})
}

type watchedStream struct {
	network.Stream
	spies *spies
	last  time.Time
}

func (s *watchedStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.spies.mu.Lock()
	defer s.spies.mu.Unlock()
	if n > 0 && time.Since(s.last) > time.Second && s.spies.members[s.Conn().LocalPeer()] {
		s.spies.wakings = append(s.spies.wakings, waking{s.Conn().RemotePeer(), time.Now()})
	}
	s.last = time.Now()
	return n, err
}

// recruit has a member note each lookup, and answer that it has some blocks itself and has left publishers out.
func (s *spies) recruit(m *light.Member, claims []cid.Cid) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.members[m.Host.ID()] = true
	hint := &pb.Hint{Publisher: m.Node.Book().Self().Bytes()}
	for _, c := range claims {
		hint.Prefixes = append(hint.Prefixes, records.KeyOf(c.Hash())[:6]...)
	}
	answer, _ := proto.Marshal(&pb.RecordsReply{Found: &pb.Found{Hints: []*pb.Hint{hint}}, More: true})
	m.Node.HandleQueries(wire.RecordsService, func(_ context.Context, key cert.Key, q byzskip.Message) []byte {
		var request pb.RecordsRequest
		if proto.Unmarshal(q.Data, &request) != nil || request.GetFind() == nil {
			return nil
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.lookups = append(s.lookups, lookup{q.From.Peer, time.Now(), request.GetFind(), key.Position() - records.Place(request.Place).Offset()})
		return answer
	})
}

// chance returns how likely the spies are to name the block that a reader has read between two times. Once
// they have seen its circuit wake, they take the announced blocks that fit all lookups of the relay, and
// prefer one at a query's key. They are told the relay and all announced blocks for nothing.
func (s *spies) chance(reader, relay peer.ID, began, ended time.Time, block uint64, announced []uint64) float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	during := func(when time.Time) bool { return !when.Before(began) && !when.After(ended) }
	if !slices.ContainsFunc(s.wakings, func(w waking) bool { return w.from == reader && during(w.when) }) {
		return 0
	}
	fitting := slices.Clone(announced)
	for _, l := range s.lookups {
		if l.by == relay && during(l.when) && l.find.First <= block && block <= l.find.Last {
			fitting = slices.DeleteFunc(fitting, func(p uint64) bool { return p < l.find.First || p > l.find.Last })
			if l.key == block {
				return 1
			}
		}
	}
	return 1 / float64(len(fitting))
}

func positionOf(hash multihash.Multihash) uint64 { return catalogue.FingerprintOf(hash).Position() }

func memberOf(n *testnet.Net, id peer.ID) *light.Member {
	return n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool { return m.Host.ID() == id })]
}

// lookUpExactly has a relay look for providers as it does for itself.
func lookUpExactly(t *testing.T, m *light.Member) (stop func()) {
	find := func(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
		for provider := range m.DHT.FindProvidersAsync(ctx, c, math.MaxInt) {
			found(provider)
		}
	}
	x := fetch.New(t.Context(), fetch.Config{Network: bsnet.NewFromIpfsHost(m.Host), FindQuietly: find})
	blocks.Serve(m.Anon, x.ForOthers(), nil)
	return func() { _ = x.Close() }
}

func TestAGuardAndAnOwnerNameFewReaders(t *testing.T) {
	const readers, each, others = 4, 10, 5000
	ring, tap, cfg := &spies{members: map[peer.ID]bool{}}, new(testnet.Tap), config()
	cfg.Wrap = func(h host.Host) host.Host { return watchedHost{tap.Wrap(h), ring} }
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		relays := n.Correct()
		provider, cids, stop := provide(t, n, readers*each, 100)
		defer stop()
		var hashes []multihash.Multihash
		for _, c := range cids {
			hashes = append(hashes, c.Hash())
		}
		for i := range others {
			hash, _ := multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)
			hashes = append(hashes, hash)
		}
		n.Must(memberOf(n, provider).DHT.ProvideMany(t.Context(), hashes))
		var announced []uint64
		for _, hash := range hashes {
			announced = append(announced, positionOf(hash))
		}
		// Four of the twenty are spies, and every reader has one for its guard.
		var clients []*light.Member
		for range readers {
			m := n.Add(authority.Terms{Client: true})
			circuit, err := m.Anon.Circuit(t.Context())
			n.Must(err)
			ring.recruit(memberOf(n, circuit.Relays()[0].Peer), cids)
			clients = append(clients, m)
		}
		for i := 0; len(ring.members) < readers; i++ {
			ring.recruit(relays[i], cids)
		}

		// Reads come one at a time, which is best for the spies. As last relays they know the block.
		measure := func(cids []cid.Cid, lookups string) (guarded, bothEnds int, named float64) {
			for i, c := range cids {
				m, ctx := clients[i%readers], anon.Isolate(t.Context(), lookups+c.String())
				circuit, err := m.Anon.Circuit(ctx)
				n.Must(err)
				time.Sleep(1100 * time.Millisecond)
				tap.Take()
				began, guard, last := time.Now(), circuit.Relays()[0].Peer, circuit.Relays()[2].Peer
				_, err = blocks.NewExchange(m.Anon).GetBlock(ctx, c)
				n.Must(err)
				told := slices.ContainsFunc(tap.Take(), func(r testnet.Read) bool { return ring.members[r.By] && bytes.Contains(r.Data, c.Hash()) })
				_ = circuit.Close()
				if !ring.members[guard] {
					continue
				}
				guarded++
				if ring.members[last] {
					bothEnds++
				}
				if told || ring.members[last] {
					named++
				} else {
					named += ring.chance(m.Host.ID(), last, began, time.Now(), positionOf(c.Hash()), announced)
				}
			}
			t.Logf("%s: of %d reads, spies guard %d, hold both ends of %d, and name the reader of %.1f", lookups, len(cids), guarded, bothEnds, named)
			return guarded, bothEnds, named
		}
		guarded, bothEnds, named := measure(cids, "by range")
		if named > float64(bothEnds)+float64(guarded-bothEnds)/5 {
			t.Error("lookups by range tell the spies too much")
		}
		for _, m := range relays {
			defer lookUpExactly(t, m)()
		}
		guarded, _, named = measure(cids[:3*readers], "exactly")
		if guarded == 0 || named < 0.7*float64(guarded) {
			t.Error("the spies cannot even use exact lookups")
		}
	})
}

func TestARelayLooksUpOnlyTheFirstBlockOfARead(t *testing.T) {
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(8, 0, "")
		relays := n.Correct()
		provider, cids, stop := provide(t, n, 40, 100)
		defer stop()
		for _, c := range cids {
			n.Must(memberOf(n, provider).DHT.Provide(t.Context(), c, true))
		}
		ring := &spies{members: map[peer.ID]bool{}}
		for _, m := range relays[:2] {
			ring.recruit(m, nil)
		}
		session := blocks.NewExchange(n.Add(authority.Terms{Client: true}).Anon).NewSession(t.Context())
		arrivals, err := session.GetBlocks(t.Context(), cids[:8])
		n.Must(err)
		for range 8 {
			if <-arrivals == nil {
				t.Fatal("a block is missing")
			}
		}
		for _, c := range cids[8:] {
			time.Sleep(500 * time.Millisecond)
			_, err := session.GetBlock(t.Context(), c)
			n.Must(err)
		}
		ring.mu.Lock()
		defer ring.mu.Unlock()
		first := positionOf(cids[0].Hash())
		other := func(l lookup) bool { return first < l.find.First || first > l.find.Last }
		if len(ring.lookups) == 0 || slices.ContainsFunc(ring.lookups, other) {
			t.Errorf("the owners have seen %d lookups, and not only that of the first block", len(ring.lookups))
		}
	})
}
