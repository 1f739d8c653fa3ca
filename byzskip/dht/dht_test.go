package dht_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var small = testnet.Config{Params: cert.Params{K: 3, Alphabet: 2}}

func block(i int) cid.Cid {
	return cid.NewCidV1(cid.Raw, must(multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)))
}

func hashes(n int) []multihash.Multihash { return span(0, n) }

// span returns the hashes of the blocks from one up to another.
func span(from, to int) (keys []multihash.Multihash) {
	for i := from; i < to; i++ {
		keys = append(keys, block(i).Hash())
	}
	return keys
}

func keyOf[T ~string | ~[]byte](name T) cert.Key {
	sum := sha256.Sum256([]byte(name))
	return cert.Key(sum[:])
}

// allOwners is [testnet.Net.Owners] for all places of a key.
func allOwners(n *testnet.Net, key cert.Key) (owners, others []*light.Member) {
	for p := range records.Places {
		here, _ := n.Owners(p.Of(key))
		owners = append(owners, slices.DeleteFunc(here, func(m *light.Member) bool { return slices.Contains(owners, m) })...)
	}
	return owners, slices.DeleteFunc(n.Correct(), func(m *light.Member) bool { return slices.Contains(owners, m) })
}

func providers(m *light.Member, c cid.Cid) (found []peer.AddrInfo) {
	for info := range m.DHT.FindProvidersAsync(context.Background(), c, 0) {
		found = append(found, info)
	}
	return found
}

func wantProvider(t *testing.T, reader *light.Member, c cid.Cid, want *light.Member) {
	t.Helper()
	if got := providers(reader, c); len(got) != 1 || got[0].ID != want.Host.ID() || len(got[0].Addrs) == 0 {
		t.Fatalf("providers of %s: got %v, want %s", c, got, want.Host.ID())
	}
}

func wantNoProvider(t *testing.T, reader *light.Member, c cid.Cid) {
	t.Helper()
	if got := providers(reader, c); len(got) > 0 {
		t.Fatalf("providers of %s: got %v, want none", c, got)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

// A name is an IPNS name and its key.
type name struct{ key crypto.PrivKey }

func newName() name {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return name{key}
}

func (n name) String() string {
	return string(ipns.NameFromPeer(must(peer.IDFromPrivateKey(n.key))).RoutingKey())
}

func (n name) version(seq int) []byte {
	return must(ipns.MarshalRecord(must(ipns.NewRecord(n.key, path.FromCid(block(seq)), uint64(seq), time.Now().Add(24*time.Hour), time.Minute))))
}

func wantValue(t *testing.T, reader *light.Member, n name, want []byte, opts ...routing.Option) {
	t.Helper()
	if got, err := reader.DHT.GetValue(t.Context(), n.String(), opts...); err != nil || !slices.Equal(got, want) {
		t.Fatalf("not the newest value: %v", err)
	}
}

func withDatastore() light.Options {
	return light.Options{DHT: []dht.Option{dht.WithDatastore(dssync.MutexWrap(datastore.NewMapDatastore()))}}
}

func TestAllOfRoutingInNetworksOfEverySize(t *testing.T) {
	for _, size := range []int{1, 2, 3, 6, 7, 30} {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			n.Grow(size, 0, "")
			ctx, writer, reader := t.Context(), n.Members[0], n.Members[size-1]
			if !writer.DHT.Ready() {
				t.Fatal("not ready")
			}
			check(writer.DHT.Provide(ctx, block(-1), true))
			wantProvider(t, reader, cid.NewCidV0(block(-1).Hash()), writer)
			check(writer.DHT.ProvideMany(ctx, hashes(200)))
			for i := range 200 {
				wantProvider(t, reader, block(i), writer)
			}
			check(writer.DHT.Provide(ctx, block(-2), false))
			if got := providers(reader, block(-2)); len(got) > 0 {
				t.Errorf("found %v for a block that was never announced", got)
			}

			ipnsName := newName()
			_, err := reader.DHT.GetValue(ctx, ipnsName.String())
			wantError(t, err, routing.ErrNotFound)
			value := ipnsName.version(1)
			check(writer.DHT.PutValue(ctx, ipnsName.String(), value))
			if got := <-must(reader.DHT.SearchValue(ctx, ipnsName.String())); !slices.Equal(got, value) {
				t.Error("the search gave another value")
			}

			for _, m := range n.Members {
				if got := must(reader.DHT.FindPeer(ctx, m.Host.ID())); !got.Addrs[0].Equal(m.Host.Addrs()[0]) {
					t.Errorf("found %v", got)
				}
			}
			_, err = reader.DHT.FindPeer(ctx, n.Host().ID())
			wantError(t, err, routing.ErrNotFound)
		})
	}
}

func TestProvideManyGivesEachKeyToExactlyItsOwners(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		time.Sleep(time.Minute) // for the peer records to reach their last owners
		want := map[*light.Member]int{}
		for _, m := range n.Members {
			want[m], _ = m.DHT.Held()
		}
		for _, keys := range [][]multihash.Multihash{hashes(1000)[20:], hashes(20)} { // a run of many leaves, and one of one
			check(n.Members[0].DHT.ProvideMany(t.Context(), keys))
			for _, h := range keys {
				owners, _ := allOwners(n, keyOf(h))
				for _, m := range owners {
					want[m]++
				}
			}
		}
		for m := range want {
			if got, _ := m.DHT.Held(); got != want[m] {
				t.Errorf("%s holds %d records, want %d", m.Certificate().Key, got, want[m])
			}
		}
	})
}

func TestRecordsPersistAndExpire(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		h, options := n.Host(), withDatastore().With(light.Options{DHT: []dht.Option{dht.WithLifetime(time.Hour)}})
		credential := n.Enrol(h, authority.Terms{})
		m, ipnsName := n.Start(h, credential, options), newName()
		value := ipnsName.version(1)
		check(m.DHT.Provide(t.Context(), block(1), true))
		check(m.DHT.PutValue(t.Context(), ipnsName.String(), value))
		time.Sleep(time.Second) // for its peer record
		records, bytes := m.DHT.Held()

		n.Stop(m)
		m = n.Start(h, credential, options)
		time.Sleep(59 * time.Minute)
		wantProvider(t, m, block(1), m)
		wantValue(t, m, ipnsName, value)
		if r, b := m.DHT.Held(); r != records || b != bytes {
			t.Errorf("%d records of %d bytes have become %d of %d", records, bytes, r, b)
		}

		time.Sleep(2 * time.Minute)
		wantNoProvider(t, m, block(1))
		time.Sleep(swept)
		wantValue(t, m, ipnsName, value) // which its key has signed for a day
		if r, _ := m.DHT.Held(); r != 2 {
			t.Errorf("%d records are left, want only the peer record and the name", r)
		}
	})
}

func TestRecordsOutliveAllTheirFirstOwners(t *testing.T) {
	for how, remove := range map[string]func(*testnet.Net, *light.Member){
		"crash": (*testnet.Net).Crash,
		"stop":  (*testnet.Net).Stop,
	} {
		t.Run(how, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				n.Grow(1, 0, "")
				publisher, ipnsName := n.Members[0], newName()
				value := ipnsName.version(1)
				check(publisher.DHT.ProvideMany(t.Context(), hashes(50)))
				check(publisher.DHT.PutValue(t.Context(), ipnsName.String(), value))
				n.Grow(11, 0, "")
				for range 12 { // the publisher goes first
					time.Sleep(5 * time.Second)
					remove(n, n.Members[0])
					n.Grow(1, 0, "")
				}
				for i := range 50 {
					wantProvider(t, n.Members[0], block(i), publisher)
				}
				wantValue(t, n.Members[0], ipnsName, value)
			})
		})
	}
}

func TestAProviderIsFoundAtItsNewestAddressOnly(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(30, 0, "")
		_, others := n.Owners(keyOf(block(1).Hash()))
		provider := others[0]
		key := provider.Host.Peerstore().PrivKey(provider.Host.ID())
		for range 4 {
			credential := provider.Node.Credential()
			n.Crash(provider)
			check(provider.Host.Close())
			provider = n.Start(n.HostWith(key), credential, light.Options{})
			check(provider.DHT.Provide(t.Context(), block(1), true))
		}
		time.Sleep(peerstore.RecentlyConnectedAddrTTL + time.Minute)
		for _, reader := range n.Members {
			want := fmt.Sprint([]peer.AddrInfo{{ID: provider.Host.ID(), Addrs: provider.Host.Addrs()}})
			if got := providers(reader, block(1)); fmt.Sprint(got) != want {
				t.Fatalf("got %v, want %v", got, want)
			}
			if got := must(reader.DHT.FindPeer(t.Context(), provider.Host.ID())); "["+got.String()+"]" != want {
				t.Fatalf("got %v, want %v", got, want)
			}
		}
	})
}

func TestAProvideThatReachesNoOwnerIsReported(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(16, 0, "")
		owners, others := allOwners(n, keyOf(block(1).Hash()))
		for i, m := range owners {
			n.Corrupt(m, []adversary.Attack{adversary.Drop, adversary.Stall}[i%2])
		}
		n.Settle()
		m := others[0]
		wantError(t, m.DHT.Provide(t.Context(), block(1), true), dht.ErrNotStored)

		partial, ok := errors.AsType[*dht.PartialError](m.DHT.ProvideMany(t.Context(), hashes(60)))
		if !ok || !slices.ContainsFunc(partial.Failed, func(h multihash.Multihash) bool { return slices.Equal(h, block(1).Hash()) }) {
			t.Fatalf("got %v", partial)
		}
		for i, h := range hashes(60) {
			if !slices.ContainsFunc(partial.Failed, func(failed multihash.Multihash) bool { return slices.Equal(failed, h) }) {
				wantProvider(t, others[1], block(i), m)
			}
		}

		n.Isolate(m.Host.ID())
		wantError(t, m.DHT.Provide(t.Context(), block(2), true), dht.ErrNotStored)
		n.Eventually("it is not ready", time.Minute, func(context.Context) bool { return !m.DHT.Ready() })
		wantError(t, m.DHT.ProvideMany(t.Context(), hashes(60)), byzskip.ErrIsolated)
	})
}

func TestAnOlderValueIsRefusedAndStaleOwnersAreRepaired(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(8, 0, "")
		ctx, ipnsName := t.Context(), newName()
		owners, others := n.Owners(keyOf(ipnsName.String()))
		older, newer := ipnsName.version(1), ipnsName.version(2)
		check(others[0].DHT.PutValue(ctx, ipnsName.String(), older))
		draft := &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(keyOf(ipnsName.String())), Name: []byte(ipnsName.String()), Value: newer}
		put := &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: signedBy(others[0], others[0].Node.Self(), time.Hour, draft)}}
		onlyOne := must(others[0].Node.NewStream(ctx, owners[0].Host.ID(), wire.RecordsProtocol))
		check(frame.Call(ctx, onlyOne, put, new(pb.RecordsReply), wire.MaxFrame))
		for _, m := range owners[1:] {
			wantValue(t, m, ipnsName, older, routing.Offline)
		}

		wantError(t, others[1].DHT.PutValue(ctx, ipnsName.String(), older), dht.ErrSuperseded)
		wantValue(t, others[1], ipnsName, newer)
		time.Sleep(100 * time.Millisecond)
		for _, m := range owners {
			wantValue(t, m, ipnsName, newer, routing.Offline)
		}
	})
}

func TestAFloodFillsOnlyItsOwnQuota(t *testing.T) {
	const quota = 20 << 10
	eachLoad(t, []dht.Option{dht.WithQuota(quota)}, func(t *testing.T, n *testnet.Net, add func(*light.Member) error) {
		honest, flooder, owner := n.Members[0], n.Members[1], n.Members[2]
		check(honest.DHT.Provide(t.Context(), block(-1), true))
		for range 100 {
			check(flooder.DHT.Provide(t.Context(), block(-1), true))
		}
		fillUp(t, flooder, add)
		if _, bytes := owner.DHT.Held(); bytes > quota+2<<10 || bytes < quota/2 {
			t.Errorf("the owner holds %d bytes", bytes)
		}
		if got := providers(owner, block(-1)); len(got) != 2 {
			t.Errorf("got %v", got)
		}
		check(add(honest))
	})
}
