package dht_test

import (
	"context"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

func TestAStallerThatAnswersProbesCostsTheWholeWaitOnce(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		owners, others := n.Owners(keyOf(block(0).Hash()))
		check(others[0].DHT.Provide(t.Context(), block(0), true))
		n.Corrupt(owners[0], adversary.Stall)
		n.Settle()
		for i := range 3 {
			time.Sleep(2 * time.Minute) // of probes
			began := time.Now()
			if wantProvider(t, owners[1], block(0), others[0]); (time.Since(began) > 500*time.Millisecond) != (i == 0) {
				t.Errorf("in virtual time, search %d took %v", i, time.Since(began))
			}
		}
	})
}

func TestAFarOwnerThatWasOnceSilentIsStillWaitedFor(t *testing.T) {
	var distance testnet.Distance
	testnet.Run(t, testnet.Config{Params: small.Params, Wrap: distance.Wrap}, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		reader, far := n.Members[0], n.Members[1]
		distance.Set(far.Host.ID(), 500*time.Millisecond)
		heard := func() (heard bool) {
			must(reader.Node.Query(t.Context(), far.Certificate().Key, wire.RecordsService, nil, func(m byzskip.Message) {
				heard = heard || m.From.Peer == far.Host.ID()
			}))
			return heard
		}
		if far.Node.HandleQueries(wire.RecordsService, nil); heard() {
			t.Fatal("it is not silent")
		}
		far.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return []byte{0} })
		if time.Sleep(2 * time.Minute); !heard() {
			t.Error("it is not waited for")
		}
	})
}
