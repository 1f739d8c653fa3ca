package dht_test

import (
	"context"
	"testing"

	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

func TestAFailedAnnouncementDoesNotLingerWithItsPublisher(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		m := n.Members[0]
		check(m.DHT.Provide(t.Context(), block(-1), true))
		n.Corrupt(n.Members[1], adversary.Stall)
		n.Settle()
		wantError(t, m.DHT.Provide(t.Context(), block(-2), true), dht.ErrNotStored)
		wantError(t, m.DHT.ProvideMany(t.Context(), hashes(10)), dht.ErrNotStored)
		wantProvider(t, m, block(-1), m)
		for _, i := range []int{-2, 0} {
			if got := providers(m, block(i)); len(got) > 0 {
				t.Errorf("block %d has the providers %v", i, got)
			}
		}
	})
}

func TestASearchThatNoOwnerAnswersSaysSo(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		reader := n.Add(authority.Terms{Client: true})
		fails := func() bool {
			ctx, cancel := context.WithCancel(t.Context())
			ctx, events := routing.RegisterForQueryEvents(ctx)
			<-reader.DHT.FindProvidersAsync(ctx, block(0), 1)
			cancel()
			event := <-events
			return event != nil && event.Type == routing.QueryError
		}
		if fails() {
			t.Error("an answer of none is a failure")
		}
		for _, m := range n.Correct() {
			n.Corrupt(m, adversary.Stall)
		}
		if !fails() {
			t.Error("silence is no failure")
		}
	})
}
