package dht_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Strangers have a relay ask the one honest owner of a name, who is far, for a large record.
func TestErrandsMakeNoNameStaleForTheirRelay(t *testing.T) {
	cfg, distance := small, new(testnet.Distance)
	cfg.Wrap = distance.Wrap
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		ctx, nm, honest, liars := t.Context(), newName(), n.Members[0], slices.Clone(n.Members[1:])
		key, get := keyOf(nm.String()), must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Get{Get: pb.RecordKind_VALUE}}))
		relay := n.Add(authority.Terms{Client: true})
		awaitRoster(n)
		check(honest.DHT.PutValue(ctx, nm.String(), nm.version(1)))
		stale := must(honest.Node.Query(ctx, key, wire.RecordsService, get, nil)).Answers[0].Data
		newest := nm.version(2)
		check(honest.DHT.PutValue(ctx, nm.String(), newest))
		bulky, value := paddedKey(32_000)
		check(honest.DHT.PutValue(ctx, bulky, value))
		for _, m := range liars {
			m.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return stale })
		}
		distance.Set(honest.Host.ID(), 150*time.Millisecond)

		var errands sync.WaitGroup
		for i := range 1100 { // at the relay's 50 a second
			errands.Go(func() { _ = relay.Node.Errand(ctx, keyOf(bulky), get, nil) })
			if i%100 == 99 {
				errands.Go(func() { wantValue(t, relay, nm, newest) })
			}
			time.Sleep(20 * time.Millisecond)
		}
		errands.Wait()
		time.Sleep(5 * time.Minute)
		wantValue(t, relay, nm, newest)
	})
}

// paddedKey returns a valid public key record with so many bytes more.
func paddedKey(padding int) (name string, value []byte) {
	_, public, _ := crypto.GenerateEd25519Key(nil)
	value = protowire.AppendTag(must(crypto.MarshalPublicKey(public)), 99, protowire.BytesType)
	return routing.KeyForPublicKey(must(peer.IDFromPublicKey(public))), protowire.AppendBytes(value, make([]byte, padding))
}
