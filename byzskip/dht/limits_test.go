package dht_test

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A scanned datastore counts the reads of all its records.
type scanned struct {
	datastore.Batching
	scans atomic.Int32
}

func (s *scanned) Query(ctx context.Context, q query.Query) (query.Results, error) {
	if strings.HasSuffix(q.Prefix, "/records") {
		s.scans.Add(1)
	}
	return s.Batching.Query(ctx, q)
}

func TestANeighbourThatComesAndGoesCausesFewScans(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		h, ds, nm := n.Host(), &scanned{Batching: new(memstore.Store)}, newName()
		victim := n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{DHT: []dht.Option{dht.WithDatastore(ds)}})
		flapper, value := n.Add(authority.Terms{}), nm.version(1)
		check(victim.DHT.PutValue(t.Context(), nm.String(), value))
		time.Sleep(20 * time.Minute)
		ds.scans.Store(0)
		for range 8 {
			credential := flapper.Node.Credential()
			n.Stop(flapper)
			n.Settle()
			time.Sleep(time.Second)
			flapper = n.Start(flapper.Host, credential, light.Options{}) // with an empty store
			n.Settle()
			time.Sleep(time.Second)
		}
		if scans := ds.scans.Load(); scans == 0 || scans > 5 {
			t.Errorf("16 changes of the table caused %d scans", scans)
		}
		n.Eventually("it is given its records all the same", 6*time.Minute, func(ctx context.Context) bool {
			held, _ := flapper.DHT.GetValue(ctx, nm.String(), routing.Offline)
			return slices.Equal(held, value)
		})
	})
}

// eachLoad runs a test among three members for values and for blocks, which have room apart. A call
// of add publishes about 3 KB more. The blocks are roots, since others would give way.
func eachLoad(t *testing.T, options []dht.Option, test func(t *testing.T, n *testnet.Net, add func(*light.Member) error)) {
	next := 0
	for what, add := range map[string]func(context.Context, *light.Member) error{
		"values": func(ctx context.Context, m *light.Member) error {
			return putKey(ctx, m, func() (string, []byte) { return paddedKey(2700) })
		},
		"blocks": func(ctx context.Context, m *light.Member) error {
			next += 70
			return m.DHT.ProvideRoots(ctx, span(next, next+70))
		},
	} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, testnet.Config{Params: small.Params, Options: light.Options{DHT: options}}, func(t *testing.T, n *testnet.Net) {
				n.Grow(3, 0, "")
				test(t, n, func(m *light.Member) error { return add(t.Context(), m) })
			})
		})
	}
}

// fillUp has a member publish until it is refused for want of room.
func fillUp(t *testing.T, m *light.Member, add func(*light.Member) error) {
	t.Helper()
	for range 1000 {
		if err := add(m); err != nil {
			wantError(t, err, dht.ErrNoRoom)
			return
		}
	}
	t.Fatal("it is never refused")
}

func TestManyPublishersFillNeitherTheDiskNorAnothersShare(t *testing.T) {
	const capacity = 512 << 10
	parts := map[string]int64{"values": capacity / 4, "blocks": capacity * 3 / 4}
	eachLoad(t, []dht.Option{dht.WithCapacity(capacity)}, func(t *testing.T, n *testnet.Net, add func(*light.Member) error) {
		for range 8 {
			fillUp(t, n.Add(authority.Terms{Client: true}), add)
		}
		part := parts[path.Base(t.Name())]
		if _, bytes := n.Members[0].DHT.Held(); bytes > part || bytes < part/2 {
			t.Errorf("it holds %d bytes, with room for %d", bytes, part)
		}
		check(add(n.Add(authority.Terms{Client: true})))
	})
}

// libp2p verifies an ECDSA signature whatever follows it.
func TestAPaddedSignatureHidesNothing(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		key, _, _ := crypto.GenerateECDSAKeyPair(nil)
		h, nm := n.HostWith(key), newName()
		attacker, value := n.Start(h, n.Enrol(h, authority.Terms{Client: true}), light.Options{}), nm.version(1)
		check(n.Members[0].DHT.PutValue(t.Context(), nm.String(), value))
		for i, padding := range []int{0, 70 << 10} { // the first is the control
			copied := signedBy(attacker, attacker.Node.Self(), dht.MaxLifetime+time.Duration(i)*time.Second, nm.draft(value))
			copied.Records[0].Signature = append(copied.Records[0].Signature, make([]byte, padding)...)
			for _, m := range n.Correct() {
				var reply pb.RecordsReply
				s := must(attacker.Node.NewStream(t.Context(), m.Host.ID(), wire.RecordsProtocol))
				check(frame.Call(t.Context(), s, &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: copied}}, &reply, wire.MaxFrame))
				if reply.Held[0] != (padding == 0) {
					t.Errorf("with %d bytes of padding, held: %v", padding, reply.Held)
				}
			}
			wantValue(t, n.Members[1], nm, value)
		}
	})
}

func TestAnEarlierReleasesProviderRecordsTakeNoRoomFromNames(t *testing.T) {
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithQuota(16 << 10)}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		ctx, ds := t.Context(), new(memstore.Store)
		options := light.Options{DHT: []dht.Option{dht.WithDatastore(ds)}}
		owner, publisher := join(n, authority.Terms{}, options), n.Add(client)
		check(putKey(ctx, publisher, keyValue))
		time.Sleep(time.Minute)
		n.Crash(owner)
		_, before := owner.DHT.Held()
		const provider pb.RecordKind = 1
		for _, h := range hashes(100) {
			r := signedBy(publisher, publisher.Node.Self(), time.Hour, &pb.Record{Kind: provider, Key: []byte(keyOf(h))}).Records[0]
			slot := fmt.Sprintf("/skipstone/v1/%s/records/%x/1/-%x", owner.Certificate().Network, r.Key, r.Publisher)
			check(ds.Put(ctx, datastore.RawKey(slot), must(proto.Marshal(r))))
		}
		owner = revive(n, owner, options)
		if _, after := owner.DHT.Held(); after != before {
			t.Errorf("it holds %d bytes, of which %d are names and addresses", after, before)
		}
		if !handTo(ctx, publisher, owner, signedBy(publisher, publisher.Node.Self(), time.Hour, keyRecord(bulkyKey()))).Held[0] {
			t.Error("a value has no room")
		}
	})
}

func TestExpiredRecordsSoonTakeNoQuota(t *testing.T) {
	options := []dht.Option{dht.WithQuota(8 << 10), dht.WithLifetime(time.Minute)}
	eachLoad(t, options, func(t *testing.T, n *testnet.Net, add func(*light.Member) error) {
		fillUp(t, n.Members[0], add)
		time.Sleep(swept)
		check(add(n.Members[0]))
	})
}
