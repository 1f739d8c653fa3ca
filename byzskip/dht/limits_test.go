package dht_test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"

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

func TestManyPublishersFillNeitherTheDiskNorAnothersShare(t *testing.T) {
	const capacity = 256 << 10
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithCapacity(capacity)}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		for range 8 {
			wantError(t, n.Add(authority.Terms{Client: true}).DHT.ProvideMany(t.Context(), hashes(800)), dht.ErrNoRoom)
		}
		flooder := n.Members[len(n.Members)-1]
		n.Eventually("a single record is refused too", time.Minute, func(ctx context.Context) bool {
			err := flooder.DHT.Provide(ctx, block(int(time.Now().UnixMilli())), true)
			if err != nil {
				wantError(t, err, dht.ErrNoRoom)
			}
			return err != nil
		})
		if _, bytes := n.Members[0].DHT.Held(); bytes > capacity || bytes < capacity/2 {
			t.Errorf("it holds %d bytes", bytes)
		}
		check(n.Add(authority.Terms{Client: true}).DHT.ProvideMany(t.Context(), hashes(10)))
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

func TestExpiredRecordsSoonTakeNoQuota(t *testing.T) {
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithQuota(4 << 10), dht.WithLifetime(time.Minute)}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		var err error
		for i := 0; err == nil; i++ {
			err = n.Members[0].DHT.Provide(t.Context(), block(i), true)
		}
		wantError(t, err, dht.ErrNoRoom)
		time.Sleep(6 * time.Minute)
		check(n.Members[0].DHT.Provide(t.Context(), block(-1), true))
	})
}
