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
	"github.com/skipstone-net/skipstone/internal/light"
)

const (
	loopbackSize = 60
	manyKeys     = 100_000
)

type costs struct{ bytes, cpu, announce, heapSmall, heapLarge float64 }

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

func onLoopback(t *testing.T, name string, build func(*testing.T, int, hostMaker) side) (c costs) {
	t.Run(name, func(t *testing.T) {
		ctx, traffic := t.Context(), new(meter)
		s := build(t, loopbackSize, func(opts ...libp2p.Option) host.Host {
			h := must(light.NewHost(light.Loopback, append(opts, libp2p.BandwidthReporter(traffic))...))
			t.Cleanup(func() { _ = light.CloseHost(h) })
			return h
		})
		sent := func() float64 { return float64(traffic.sent.Load()) }
		const lookups = 300
		measure(lookups, 1, func(i int) bool { return s.routers[2*i%loopbackSize].Provide(ctx, block(-1-i), true) == nil }).all("provide")
		bytes, cpu := sent(), cpuTime()
		measure(lookups, 1, func(i int) bool { return s.find(ctx, (7*i+1)%loopbackSize, -1-i, 0) }).all("lookup")
		c.cpu, c.bytes = (cpuTime()-cpu).Seconds()*1000/lookups, (sent()-bytes)/1000/lookups

		hashes, empty := keys(0, manyKeys), heap()
		if name == "Skipstone" {
			s.announce(t, hashes[:manyKeys/10])
			c.heapSmall, hashes = heap()-empty, keys(manyKeys, 2*manyKeys)
			empty = heap()
		}
		began := time.Now()
		s.announce(t, hashes)
		c.announce, c.heapLarge = time.Since(began).Seconds(), heap()-empty
		first := map[bool]int{true: manyKeys}[name == "Skipstone"]
		measure(100, 1, func(i int) bool { return s.find(ctx, 1+i%(loopbackSize-1), first+i*manyKeys/100, 1) }).all("finding what was announced")
	})
	return c
}

func TestCosts(t *testing.T) {
	measuring(t, false)
	theirs, ours := onLoopback(t, "Kademlia", kademlia), onLoopback(t, "Skipstone", skipstone)
	rows = append(rows,
		row{work: "100,000 CIDs announced", unit: "s", theirs: theirs.announce, ours: ours.announce, target: 2},
		row{work: "Bytes of a complete lookup", unit: "kB", theirs: theirs.bytes, ours: ours.bytes, target: 1 / 1.5},
		row{work: "CPU of a complete lookup", unit: "ms", theirs: theirs.cpu, ours: ours.cpu, target: 1 / 1.5},
		row{work: "Network's heap for 100,000 CIDs", unit: "MB", theirs: theirs.heapLarge, ours: ours.heapLarge})
	note("Ten times the records take %.1f times the memory.", ours.heapLarge/ours.heapSmall)
}
