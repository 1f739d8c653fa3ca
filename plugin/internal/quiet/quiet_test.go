package quiet_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"

	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/plugin/internal/quiet"
)

func TestOnlyProvidersHearWhatItWants(t *testing.T) {
	tap := new(testnet.Tap)
	testnet.Run(t, testnet.Config{Wrap: tap.Wrap}, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		relay, provider, guard := n.Members[0], n.Members[1], n.Members[2]
		store := func() blockstore.Blockstore {
			return blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
		}
		start := func(m *light.Member, blocks blockstore.Blockstore, options ...bitswap.Option) *bitswap.Bitswap {
			return bitswap.New(t.Context(), bsnet.NewFromIpfsHost(m.Host), m.DHT, blocks, options...)
		}
		forOthers, provided := quiet.New(relay.Host, relay.DHT, time.Second), store()
		defer forOthers.Close()
		own := start(relay, store(), bitswap.WithTracer(forOthers))
		defer own.Close()
		defer start(provider, provided).Close()
		defer start(guard, store()).Close()
		n.Isolate(relay.Host.ID()) // Bitswap hears only of new connections
		n.Reconnect(relay.Host.ID())
		time.Sleep(time.Minute)
		n.Settle()

		guardHears := func(by exchange.Fetcher, text string) bool {
			block := blockformat.NewBlock([]byte(text))
			n.Must(provided.Put(t.Context(), block))
			n.Must(provider.DHT.Provide(t.Context(), block.Cid(), true))
			tap.Take()
			_, err := by.GetBlock(t.Context(), block.Cid())
			n.Must(err)
			time.Sleep(time.Second)
			return slices.ContainsFunc(tap.Take(), func(r testnet.Read) bool {
				return r.By == guard.Host.ID() && bytes.Contains(r.Data, block.Cid().Hash())
			})
		}
		if !guardHears(own, "its own") {
			t.Error("the first client broadcasts nothing")
		}
		if guardHears(forOthers.NewSession(t.Context()), "another's") {
			t.Error("the guard has heard what is wanted")
		}
	})
}
