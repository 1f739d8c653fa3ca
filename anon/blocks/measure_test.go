package blocks_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"

	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

var measure = flag.Int("measure", 0, "how many reads to time for each figure in docs/anonymity.md")

func measuring(t *testing.T) {
	if *measure == 0 {
		t.Skip("-measure runs this")
	}
}

// A read is of one block and then 119. All relays are mocks, and the honest ones answer at once.
func TestMeasureLiars(t *testing.T) {
	measuring(t)
	for _, lie := range slices.Sorted(maps.Keys(lies)) {
		t.Run(lie, func(t *testing.T) { measureLiars(t, lie) })
	}
}

func measureLiars(t *testing.T, lie string) {
	const relays = 20
	s, cids := stock(120, 1000)
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(relays, 0, "")
		for _, liars := range []int{0, 6, 10} {
			var asked atomic.Int32
			for i, m := range n.Correct() {
				mock(m, s, func() manner {
					if asked.Add(1); light.IsFaulty(i, liars, relays) {
						return lies[lie]
					}
					return honest
				})
			}
			times, failed := crowd(n, *measure, 10, func(_ int, reader blocks.Exchange) bool {
				ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
				defer cancel()
				session := reader.NewSession(ctx)
				root, _ := readAll(ctx, session, cids[:1])
				rest, _ := readAll(ctx, session, cids[1:])
				return root+rest == len(cids)
			})
			t.Logf("%d%% of relays, one that %s: %s, %d failed, %.1f relays for a read", 100*liars/relays, lie, times, failed, float64(asked.Load())/float64(*measure))
		}
	})
}

func TestMeasureNotFound(t *testing.T) {
	measuring(t)
	testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
		n.Grow(30, 0, "")
		began := time.Now()
		_, err := blocks.NewExchange(n.Members[0].Anon).GetBlock(t.Context(), blockformat.NewBlock([]byte("nobody's")).Cid())
		t.Logf("after %v: %v", time.Since(began), err)
	})
}

// Each reader has a file of 2 MiB, of which one provider has announced the first block.
func TestMeasureACrowd(t *testing.T) {
	measuring(t)
	for _, rate := range []float64{10 << 20, 256 << 10} {
		testnet.Run(t, config(), func(t *testing.T, n *testnet.Net) {
			n.Grow(4, 0, "")
			provider, store := n.Add(authority.Terms{Client: true}), blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
			files := make([][]cid.Cid, *measure)
			for i := range files {
				for j := range 8 {
					block := blockformat.NewBlock(fmt.Append(make([]byte, 256<<10), i, j))
					n.Must(store.Put(t.Context(), block))
					files[i] = append(files[i], block.Cid())
				}
				n.Must(provider.DHT.Provide(t.Context(), files[i][0], true))
			}
			defer bitswap.New(t.Context(), bsnet.NewFromIpfsHost(provider.Host), nil, store).Close()
			throttle(n, provider.Host.ID(), rate)
			times, failed := crowd(n, *measure, 25, func(i int, reader blocks.Exchange) bool {
				got, _ := readAll(t.Context(), reader, files[i])
				return got == len(files[i])
			})
			t.Logf("at %.0f KiB/s to each relay: %s, %d failed", rate/1024, times, failed)
		})
	}
}

// crowd makes reads at once, so many by each new client, and sums up their times.
func crowd(n *testnet.Net, reads, each int, read func(int, blocks.Exchange) bool) (summary string, failed int32) {
	var clients []*light.Member
	for range (reads + each - 1) / each {
		clients = append(clients, n.Add(authority.Terms{Client: true}))
	}
	var work sync.WaitGroup
	var failures atomic.Int32
	times, began := make([]time.Duration, reads), time.Now()
	for i := range reads {
		work.Go(func() {
			if !read(i, blocks.NewExchange(clients[i/each].Anon)) {
				failures.Add(1)
			}
			times[i] = time.Since(began)
		})
	}
	work.Wait()
	for _, m := range clients {
		n.Stop(m)
	}
	var sum time.Duration
	for _, took := range times {
		sum += took
	}
	return fmt.Sprintf("mean %.1f s, longest %.1f s", sum.Seconds()/float64(reads), slices.Max(times).Seconds()), failures.Load()
}
