package dht_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// reported returns the receipts of the last record that a put reports on.
func reported(t *testing.T, put func(context.Context) error) (last dht.Receipts) {
	t.Helper()
	if err := put(dht.OnReceipts(t.Context(), func(r dht.Receipts) { last = r })); err != nil {
		t.Fatal(err)
	}
	return last
}

func TestAPutCountsEachOwnerOnce(t *testing.T) {
	for members, want := range map[int]int{2: 1, 3: 2, 20: 9} {
		testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
			n.Grow(members, 0, "")
			awaitRoster(n)
			nm := newName()
			owners, others := allOwners(n, keyOf(nm.String()))
			writer := append(others, owners...)[0]
			got := reported(t, func(ctx context.Context) error { return writer.DHT.PutValue(ctx, nm.String(), nm.version(1)) })
			if got != (dht.Receipts{Owners: want, Held: want}) {
				t.Errorf("among %d members it is %v", members, got)
			}
			n.Eventually("nothing is owed", time.Minute, func(context.Context) bool { return writer.DHT.Shortfall() == dht.Shortfall{} })
		})
	}
}

// fillWithRoots leaves a member no room for another block, and none that waits for room.
func fillWithRoots(t *testing.T, m *light.Member) {
	next := 0
	for _, size := range []int{128, 16, 1} {
		fillUp(t, m, func(m *light.Member) error {
			next += size
			return m.DHT.ProvideRoots(t.Context(), span(next-size, next))
		})
		check(m.DHT.Withdraw(span(next-size, next)))
	}
}

// The honest owners have no room, and a liar acknowledges everything and keeps nothing.
// Room comes free when the writer's earlier records expire, and nobody puts anything again.
func TestALiarsReceiptHidesNoLackOfRoom(t *testing.T) {
	nm, wanted := newName(), []multihash.Multihash{block(-1).Hash(), block(-2).Hash(), block(-3).Hash()}
	provides := func(reader, writer *light.Member) bool {
		found := providers(reader, cid.NewCidV1(cid.Raw, wanted[0]))
		return len(found) == 1 && found[0].ID == writer.Host.ID()
	}
	for what, c := range map[string]struct {
		put   func(context.Context, *dht.DHT) error
		found func(reader, writer *light.Member) bool
	}{
		"a name": {
			func(ctx context.Context, d *dht.DHT) error { return d.PutValue(ctx, nm.String(), nm.version(1)) },
			func(reader, _ *light.Member) bool {
				_, err := reader.DHT.GetValue(context.Background(), nm.String())
				return err == nil
			},
		},
		"a block": {func(ctx context.Context, d *dht.DHT) error { return d.Provide(ctx, block(-1), true) }, provides},
		"a batch": {func(ctx context.Context, d *dht.DHT) error { return d.ProvideMany(ctx, wanted) }, provides},
	} {
		t.Run(what, func(t *testing.T) {
			cfg := testnet.Config{Options: light.Options{DHT: []dht.Option{dht.WithQuota(8 << 10)}}}
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Grow(4, 0, "")
				h := n.Host()
				writer := n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{DHT: []dht.Option{dht.WithLifetime(time.Hour)}})
				fillUp(t, writer, func(m *light.Member) error { return putKey(t.Context(), m, keyValue) })
				fillWithRoots(t, writer)
				time.Sleep(30 * time.Minute)
				n.Corrupt(n.Members[3], adversary.Collude)
				n.Settle()
				time.Sleep(time.Minute)

				want := dht.Receipts{Owners: 4, Held: 1, Full: 3}
				if got := reported(t, func(ctx context.Context) error { return c.put(ctx, writer.DHT) }); got != want {
					t.Errorf("the put reports that it is %v", got)
				}
				time.Sleep(10 * time.Minute)
				if got := writer.DHT.Shortfall(); got.Scarce == 0 || got.Least != want || c.found(n.Members[0], writer) {
					t.Fatalf("while there is no room, the writer has %+v", got)
				}
				n.Eventually("it is found", 49*time.Minute, func(context.Context) bool {
					time.Sleep(time.Minute)
					return c.found(n.Members[0], writer) && writer.DHT.Shortfall() == dht.Shortfall{}
				})
			})
		})
	}
}

// The one honest owner is away during the put, and the others pass nothing on.
func TestAnOwnerThatMissedAPutGetsItLater(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(12, 0, "")
		nm := newName()
		owners, _ := n.Owners(keyOf(nm.String()))
		honest, writer, reader := owners[1], n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
		awaitRoster(n)
		for _, m := range n.Correct() {
			if m != honest {
				n.Corrupt(m, adversary.Collude)
			}
		}
		n.Settle()
		n.Isolate(honest.Host.ID())
		got := reported(t, func(ctx context.Context) error { return writer.DHT.PutValue(ctx, nm.String(), nm.version(1)) })
		if got.Held >= got.Owners {
			t.Errorf("the put reports that it is %v", got)
		}
		time.Sleep(20 * time.Second)
		n.Reconnect(honest.Host.ID())
		time.Sleep(2 * time.Minute)
		wantTarget(t, reader, nm, 1)
	})
}

// The owners that withhold their receipts are asked ever more seldom. A value goes to all each time, at each of
// its places, and blocks go to no owner that has them.
func TestWithheldReceiptsFailNoPutAndCostFewTries(t *testing.T) {
	for what, c := range map[string]struct {
		put     func(context.Context, *light.Member) error
		count   func(owner, writer *light.Member, acknowledge bool) *atomic.Int32
		records int
		// The most puts in an hour, for the owner that gives its receipt and for each other.
		first, most int
	}{
		"a value": {func(ctx context.Context, m *light.Member) error { return putKey(ctx, m, keyValue) }, countPuts, 1, 48, 48},
		"blocks":  {func(ctx context.Context, m *light.Member) error { return m.DHT.ProvideMany(ctx, hashes(50)) }, countVisits, 50, 1, 70},
	} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				n.Grow(5, 0, "")
				writer := n.Add(authority.Terms{Client: true})
				awaitRoster(n)
				time.Sleep(time.Minute)
				var tries []*atomic.Int32
				for i, m := range n.Members[:5] {
					tries = append(tries, c.count(m, writer, i == 0))
				}
				want := dht.Receipts{Owners: 5, Held: 1}
				if got := reported(t, func(ctx context.Context) error { return c.put(ctx, writer) }); got != want {
					t.Errorf("the put reports that it is %v", got)
				}
				time.Sleep(time.Hour)
				for i, count := range tries {
					got := int(count.Load())
					if i == 0 && got > c.first || i > 0 && (got < 8 || got > c.most) {
						t.Errorf("in an hour, owner %d has had %d puts", i, got)
					}
				}
				if got := writer.DHT.Shortfall(); got != (dht.Shortfall{Records: c.records, Scarce: c.records, Least: want}) {
					t.Errorf("the writer has %+v", got)
				}
			})
		})
	}
}

// countPuts has an owner give or withhold its receipts for records, and counts the writer's puts.
func countPuts(owner, writer *light.Member, acknowledge bool) *atomic.Int32 {
	puts := new(atomic.Int32)
	answer := func(from peer.ID, request *pb.RecordsRequest) *pb.RecordsReply {
		if from == writer.Host.ID() && request.GetPut() != nil {
			puts.Add(1)
		}
		return &pb.RecordsReply{Held: slices.Repeat([]bool{acknowledge}, len(request.GetPut().GetRecords()))}
	}
	owner.Node.HandleQueries(wire.RecordsService, func(_ context.Context, _ cert.Key, m byzskip.Message) []byte {
		request := new(pb.RecordsRequest)
		check(proto.Unmarshal(m.Data, request))
		return must(proto.Marshal(answer(m.From.Peer, request)))
	})
	owner.Node.SetStreamHandler(wire.RecordsProtocol, 8, func(from *cert.Certificate, s network.Stream) {
		defer s.Close()
		for request := new(pb.RecordsRequest); frame.Read(s, wire.MaxFrame, request) == nil; {
			_ = frame.Write(s, answer(from.Peer, request))
		}
	})
	return puts
}

// countVisits is countPuts for announcements. An owner that withholds says that it still lacks them.
func countVisits(owner, writer *light.Member, acknowledge bool) *atomic.Int32 {
	puts := new(atomic.Int32)
	asHolder(owner, func(from peer.ID, request *pb.CatalogueRequest) *pb.CatalogueReply {
		if from == writer.Host.ID() {
			puts.Add(1)
		}
		reply := adversary.Acknowledge(request)
		for i := range reply.Receipt.Standings {
			if !acknowledge {
				reply.Receipt.Standings[i] = &pb.Standing{Lacks: adversary.Everywhere}
			}
		}
		return reply
	})
	return puts
}
