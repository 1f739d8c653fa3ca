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
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Strangers have a relay ask the one honest owner of a name, who is far, for a large record.
func TestErrandsMakeNoNameStaleForTheirRelay(t *testing.T) {
	distance := new(testnet.Distance)
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 2, Alphabet: 2}, Wrap: distance.Wrap}, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		awaitRoster(n)
		ctx, nm := t.Context(), newName()
		key := keyOf(nm.String())
		get := must(proto.Marshal(&pb.RecordsRequest{Body: &pb.RecordsRequest_Get{Get: pb.RecordKind_VALUE}}))
		owners, others := allOwners(n, key)
		honest, relay := strangers(t, owners, others)
		check(relay.DHT.PutValue(ctx, nm.String(), nm.version(1)))
		stale := must(relay.Node.Query(ctx, key, wire.RecordsService, get, nil)).Answers[0].Data
		newest := nm.version(2)
		check(relay.DHT.PutValue(ctx, nm.String(), newest))
		bulky, value := paddedKey(32_000)
		for !honest.Table().Owns(keyOf(bulky)) {
			bulky, value = paddedKey(32_000)
		}
		check(relay.DHT.PutValue(ctx, bulky, value))
		for _, m := range slices.DeleteFunc(slices.Clone(n.Members), func(m *light.Member) bool { return m == honest }) {
			m.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return stale })
		}
		distance.Set(honest.Host.ID(), 300*time.Millisecond)
		wantValue(t, relay, nm, newest)

		var errands sync.WaitGroup
		for i := range 600 { // at the relay's 50 a second
			errands.Go(func() { _ = relay.Node.Errand(ctx, keyOf(bulky), get, nil) })
			if i%100 == 99 {
				errands.Go(func() { wantValue(t, relay, nm, newest) })
			}
			time.Sleep(20 * time.Millisecond)
		}
		errands.Wait()
		time.Sleep(time.Minute)
		wantValue(t, relay, nm, newest)
	})
}

// strangers returns one of each group, who are not neighbours and so send each other no probes.
func strangers(t *testing.T, these, those []*light.Member) (one, other *light.Member) {
	for _, one := range these {
		for _, other := range those {
			if !slices.ContainsFunc(one.Table().Neighbours(), func(c *cert.Certificate) bool { return c.Peer == other.Host.ID() }) {
				return one, other
			}
		}
	}
	t.Fatal("all are neighbours")
	return nil, nil
}

// paddedKey returns a valid public key record with so many bytes more.
func paddedKey(padding int) (name string, value []byte) {
	_, public, _ := crypto.GenerateEd25519Key(nil)
	value = protowire.AppendTag(must(crypto.MarshalPublicKey(public)), 99, protowire.BytesType)
	return routing.KeyForPublicKey(must(peer.IDFromPublicKey(public))), protowire.AppendBytes(value, make([]byte, padding))
}
