package dht_test

import (
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

// The publisher is cut off when it removes one block, and is killed as soon as an owner has heard of that.
func TestARemovalWhileCutOffLeavesTheRestFound(t *testing.T) {
	var distance testnet.Distance
	testnet.Run(t, testnet.Config{Params: small.Params, Wrap: distance.Wrap}, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		publisher, reader := n.Add(client), n.Add(client)
		check(publisher.DHT.ProvideMany(t.Context(), hashes(1000)))
		distance.Set(publisher.Host.ID(), 100*time.Millisecond)
		n.Isolate(publisher.Host.ID())
		check(publisher.DHT.Withdraw(hashes(1)))
		time.Sleep(45 * time.Second)
		n.Reconnect(publisher.Host.ID())
		for end := time.Now().Add(promptly); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
			if held, _ := n.Members[0].DHT.Held(); held < 1000 {
				break
			}
		}
		n.Crash(publisher)
		time.Sleep(promptly)
		wantProvider(t, reader, block(1), publisher)
	})
}

func TestAnOwnerThatWasAwayForARenewalHasAllWithinTwoMinutes(t *testing.T) {
	const lifetime = 10 * time.Minute
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithLifetime(lifetime)}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		owner, publisher := n.Add(authority.Terms{}), n.Add(client)
		check(publisher.DHT.ProvideMany(t.Context(), hashes(40)))
		time.Sleep(9 * time.Minute)
		n.Isolate(owner.Host.ID())
		check(publisher.DHT.ProvideMany(t.Context(), hashes(40)))
		n.Crash(publisher)
		time.Sleep(6*time.Minute + 30*time.Second)
		n.Reconnect(owner.Host.ID())
		time.Sleep(promptly)
		wantWhole(t, n, n.Members[0], 40)
		t.Log("its neighbour has been checked")
		wantWhole(t, n, owner, 40)
	})
}
