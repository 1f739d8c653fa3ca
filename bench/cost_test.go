//go:build unix

package bench

import (
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/lab/light"
)

const (
	loopbackSize = 60
	manyKeys     = 100_000
)

type costs struct{ provideBytes, bytes, cpu, announce, heapSmall, heapLarge float64 }

func cpuTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools outlive one
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

func keys(from, to int) (hashes []multihash.Multihash) {
	for i := from; i < to; i++ {
		hashes = append(hashes, block(i).Hash())
	}
	return hashes
}

// announce returns when the records have arrived.
func (s side) announce(t *testing.T, hashes []multihash.Multihash) {
	if d, ok := s.routers[0].(*dht.DHT); ok {
		check(d.ProvideMany(t.Context(), hashes))
		return
	}
	// The workers are Kubo's defaults.
	d, want := s.routers[0].(*kad.IpfsDHT), s.stored()+len(hashes)*20*999/1000
	sweeper := must(provider.New(provider.WithHost(d.Host()), provider.WithRouter(d), provider.WithMessageSender(d.MessageSender()),
		provider.WithSelfAddrs(func() []ma.Multiaddr { return d.Host().Addrs() }),
		provider.WithMaxWorkers(16), provider.WithDedicatedPeriodicWorkers(2), provider.WithDedicatedBurstWorkers(1)))
	defer sweeper.Close()
	// Until it has sized up the network, it drops keys without a word.
	await(t, "the sweeper's start", func() bool { return must(sweeper.Stats(t.Context())).Schedule.AvgPrefixLength >= 0 })
	check(sweeper.ProvideOnce(hashes...))
	await(t, "the sweep", func() bool { return s.stored() >= want })
}

func await(t *testing.T, what string, done func() bool) {
	const patience = 5 * time.Minute
	for began := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > patience {
			t.Fatalf("%s has taken over %s", what, patience)
		}
	}
}

func onLoopback(t *testing.T, name string, build builder) (c costs) {
	t.Run(name, func(t *testing.T) {
		ctx, traffic := t.Context(), new(meter)
		s := build(t, loopbackSize, func(opts ...libp2p.Option) host.Host {
			h := must(light.NewHost(light.Loopback, append(opts, libp2p.BandwidthReporter(traffic))...))
			t.Cleanup(func() { _ = light.CloseHost(h) })
			return h
		})
		sent := func() float64 { return float64(traffic.sent.Load()) }
		const lookups = 300
		before := sent()
		measure(lookups, 1, func(i int) bool { return s.routers[2*i%loopbackSize].Provide(ctx, block(-1-i), true) == nil }).all("provide")
		bytes, cpu := sent(), cpuTime()
		c.provideBytes = (bytes - before) / 1000 / lookups
		measure(lookups, 1, func(i int) bool { return s.find(ctx, (7*i+1)%loopbackSize, -1-i, 0) }).all("lookup")
		c.cpu, c.bytes = (cpuTime()-cpu).Seconds()*1000/lookups, (sent()-bytes)/1000/lookups

		hashes, empty := keys(0, manyKeys), heap()
		if _, ours := s.routers[0].(*dht.DHT); ours {
			s.announce(t, keys(manyKeys, manyKeys+manyKeys/10))
			held := heap()
			c.heapSmall, empty = held-empty, held
		}
		began := time.Now()
		s.announce(t, hashes)
		c.announce, c.heapLarge = time.Since(began).Seconds(), heap()-empty
		measure(100, 1, func(i int) bool { return s.find(ctx, 1+i%(loopbackSize-1), i*manyKeys/100, 1) }).all("finding what was announced")
	})
	return c
}

func TestCosts(t *testing.T) {
	measuring(t, false)
	var all contest[costs]
	for i, build := range []builder{kademlia, tuned, untuned} {
		all[i] = onLoopback(t, contestants[i], build)
	}
	all.add(row{work: "100,000 CIDs announced", unit: "s", target: 2}, func(c costs) float64 { return c.announce })
	all.add(row{work: "Bytes of a provide", unit: "kB"}, func(c costs) float64 { return c.provideBytes })
	all.add(row{work: "Bytes of a complete lookup", unit: "kB", target: 1 / 1.5}, func(c costs) float64 { return c.bytes })
	all.add(row{work: "CPU of a complete lookup", unit: "ms", target: 1 / 1.5}, func(c costs) float64 { return c.cpu })
	all.add(row{work: "Network's heap for 100,000 CIDs", unit: "MB"}, func(c costs) float64 { return c.heapLarge })
	note("Ten times the records take %.1f times the memory.", all[1].heapLarge/all[1].heapSmall)
}
