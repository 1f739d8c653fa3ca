package dht_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// awaitRoster waits until every correct member and client lists all members.
func awaitRoster(n *testnet.Net) {
	n.T.Helper()
	n.Eventually("all have the roster", time.Minute, func(context.Context) bool {
		return !slices.ContainsFunc(n.Members, func(m *light.Member) bool {
			return m.Faulty == nil && m.Node.Status().Listed != len(n.Graph().Ring(""))
		})
	})
}

// blockNear returns a block whose record has the same owners as a key.
func blockNear(key cert.Key) (i int) {
	for keyOf(block(i).Hash())[:2] != key[:2] {
		i++
	}
	return i
}

// All members are faulty but one owner, which is a second of round trip from all others.
// So no route leads there, and every other answer comes sooner.
func TestOneHonestOwnerASecondAwayIsEnough(t *testing.T) {
	for p := range records.Places {
		t.Run(fmt.Sprint("at place ", p), func(t *testing.T) {
			var distance testnet.Distance
			testnet.Run(t, testnet.Config{Params: small.Params, Wrap: distance.Wrap}, func(t *testing.T, n *testnet.Net) {
				n.Grow(20, 0, "")
				nm := newName()
				key, c := keyOf(nm.String()), block(blockNear(keyOf(nm.String())))
				owners, _ := n.Owners(p.Of(key))
				_, others := allOwners(n, key)
				honest, writer, readers := owners[1], others[0], []*light.Member{others[1], n.Add(authority.Terms{Client: true})}
				awaitRoster(n)
				for i, m := range n.Correct() {
					if m != honest && m != writer && m != readers[0] {
						n.Corrupt(m, []adversary.Attack{adversary.Twin, adversary.Crowd}[i%2])
					}
				}
				n.Settle()
				n.Isolate(n.AuthorityHost.ID())
				distance.Set(honest.Host.ID(), 500*time.Millisecond)
				time.Sleep(2 * time.Minute)

				check(writer.DHT.Provide(t.Context(), c, true))
				for seq := range 2 {
					check(writer.DHT.PutValue(t.Context(), nm.String(), nm.version(seq)))
					for _, reader := range readers {
						began := time.Now()
						if wantTarget(t, reader, nm, seq); time.Since(began) < time.Second {
							t.Fatal("the honest owner is less than a second away")
						}
						if !slices.ContainsFunc(providers(reader, c), func(p peer.AddrInfo) bool { return p.ID == writer.Host.ID() }) {
							t.Fatal("the true provider is not found")
						}
					}
				}
			})
		})
	}
}

func TestOnlyTrueOwnersCanAcknowledgeOrDenyARecord(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		nm := newName()
		key := keyOf(nm.String())
		owners, others := allOwners(n, key)
		client := n.Add(authority.Terms{Client: true})
		awaitRoster(n)
		for _, m := range others {
			n.Corrupt(m, adversary.Collude)
		}
		n.Settle()
		time.Sleep(time.Minute)
		_, err := client.DHT.GetValue(t.Context(), nm.String())
		wantError(t, err, routing.ErrNotFound)

		for _, m := range owners {
			m.Node.HandleQueries(wire.RecordsService, nil)
		}
		posed := false
		// Whether the lookup believes them depends on which owners the client knows.
		if _, _ = client.Node.Query(t.Context(), key, wire.RecordsService, nil, func(byzskip.Message) { posed = true }); !posed {
			t.Fatal("nobody poses as an owner")
		}
		wantError(t, client.DHT.PutValue(t.Context(), nm.String(), nm.version(1)), dht.ErrNotStored)
		_, err = client.DHT.GetValue(t.Context(), nm.String())
		wantError(t, err, byzskip.ErrUnanswered)
	})
}

// asOwners has members answer each query for records with reply, and counts the puts that they get.
func asOwners(members []*light.Member, reply *pb.RecordsReply) *atomic.Int32 {
	puts := new(atomic.Int32)
	for _, m := range members {
		m.Node.HandleQueries(wire.RecordsService, func(_ context.Context, _ cert.Key, query byzskip.Message) []byte {
			var request pb.RecordsRequest
			if proto.Unmarshal(query.Data, &request) == nil && request.GetPut() != nil {
				puts.Add(1)
			}
			return must(proto.Marshal(reply))
		})
	}
	return puts
}

func TestOwnersThatWithholdReceiptsCauseNoSecondPut(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		awaitRoster(n)
		nm := newName()
		key := keyOf(nm.String())
		first, _ := n.Owners(key)
		_, others := allOwners(n, key)
		puts := asOwners(first, &pb.RecordsReply{Held: []bool{false}})
		check(others[0].DHT.PutValue(t.Context(), nm.String(), nm.version(1)))
		if got := int(puts.Load()); got != len(first) {
			t.Errorf("%d owners have had %d puts", len(first), got)
		}
	})
}

func TestAnOwnerThatMisnamesItsPlaceIsRepairedToo(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		awaitRoster(n)
		nm := newName()
		last, _ := n.Owners((records.Places - 1).Of(keyOf(nm.String())))
		_, others := allOwners(n, keyOf(nm.String()))
		check(others[0].DHT.PutValue(t.Context(), nm.String(), nm.version(1)))
		time.Sleep(time.Second)
		puts := asOwners(last[:1], &pb.RecordsReply{Place: 1, More: true})
		wantTarget(t, others[1], nm, 1)
		n.Eventually("it is sent the value", time.Minute, func(context.Context) bool { return puts.Load() > 0 })
	})
}

// falseProviders has clients sign that they have a block, and returns their proofs.
func falseProviders(n *testnet.Net, count, i int, announce bool) *pb.Found {
	all := new(pb.Found)
	for range count {
		m := n.Add(authority.Terms{Client: true})
		check(m.DHT.Provide(n.T.Context(), block(i), announce))
		all.Parcels = append(all.Parcels, runOf(m, time.Hour, i))
		n.Stop(m)
	}
	return all
}

// firstProviders gives a count, so that the first of block 0 come before all owners have answered.
func firstProviders(m *light.Member) (found []peer.AddrInfo) {
	for info := range m.DHT.FindProvidersAsync(context.Background(), block(0), 100) {
		found = append(found, info)
	}
	return found
}

func TestQuickFalseProvidersDoNotCrowdOutTheTrueOne(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 0, "")
		owners, others := allOwners(n, keyOf(block(0).Hash()))
		writer, reader := others[0], others[1]
		check(writer.DHT.Provide(t.Context(), block(0), true))
		showProviders(&pb.RecordsReply{Found: falseProviders(n, 20, 0, false), More: true}, owners[:5]...)
		for _, m := range owners[5:] {
			setLatency(n, m, 20*testnet.Latency)
		}
		for range 10 {
			found := firstProviders(reader)
			// Kubo tries the first ten.
			if at := slices.IndexFunc(found, func(p peer.AddrInfo) bool { return p.ID == writer.Host.ID() }); at < 1 || at > 5 || len(found) != 21 {
				t.Fatalf("the true provider comes at %d of %d", at, len(found))
			}
		}
	})
}

func TestAListOfProvidersIsReadWhole(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		const count = 70 // more than two answers hold
		falseProviders(n, count, 0, true)
		first := map[peer.ID]bool{}
		for range 5 {
			found := providers(n.Members[0], block(0))
			if first[found[0].ID] = true; len(found) != count {
				t.Fatalf("found %d of %d", len(found), count)
			}
		}
		found := 0
		for range n.Members[0].DHT.FindProvidersAsync(t.Context(), block(0), 40) {
			found++
		}
		if found != 40 || len(first) == 1 {
			t.Errorf("%d came where 40 were asked for, and %d ever came first", found, len(first))
		}
	})
}

func TestAFirstProviderWaitsForNobody(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(14, 0, "")
		owners, others := n.Owners(keyOf(block(0).Hash()))
		check(others[0].DHT.Provide(t.Context(), block(0), true))
		n.Corrupt(owners[0], adversary.Stall)
		n.Settle()
		began, found := time.Now(), others[1].DHT.FindProvidersAsync(t.Context(), block(0), 100)
		<-found
		first := time.Since(began)
		for range found {
		}
		if all := time.Since(began); first > 4*testnet.Latency || all < time.Second {
			t.Errorf("in virtual time, the first took %v and the whole list %v", first, all)
		}
	})
}

func TestLiarsWithAFalseProviderEachGetOneTurnEach(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		owners, others := allOwners(n, keyOf(block(0).Hash()))
		writer, reader := others[0], others[1]
		check(writer.DHT.Provide(t.Context(), block(0), true))
		for _, m := range owners[:9] {
			showProviders(&pb.RecordsReply{Found: falseProviders(n, 2, 0, false)}, m)
		}
		for _, m := range owners[9:] {
			setLatency(n, m, 10*testnet.Latency)
		}
		late := 0
		for range 30 {
			at := slices.IndexFunc(firstProviders(reader), func(p peer.AddrInfo) bool { return p.ID == writer.Host.ID() })
			if at < 1 || at > 9 {
				t.Fatalf("the true provider comes at %d", at)
			} else if at == 9 {
				late++
			}
		}
		if late > 5 {
			t.Errorf("all liars had their turn first in %d searches of 30", late)
		}

		// A caller that will try them all need not wait for the slow owners.
		began, count := time.Now(), 0
		for range reader.DHT.FindProvidersAsync(t.Context(), block(0), math.MaxInt) {
			if count++; count == 10 && time.Since(began) >= 20*testnet.Latency {
				t.Errorf("the tenth provider comes after %v", time.Since(began))
			}
		}
	})
}
