package bench

import (
	"runtime"
	"testing"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

const sweptCIDs = 100_000

// A sweep is what it took to announce sweptCIDs.
type sweep struct{ seconds, megabytes, copies float64 }

// liveMegabytes is the heap of all members together.
func liveMegabytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools outlive one
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

func pollUntil(t *testing.T, what string, done func() bool) {
	const patience = 5 * time.Minute
	for began := time.Now(); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Since(began) > patience {
			t.Fatalf("%s has taken over %s", what, patience)
		}
	}
}

// announcer returns a member's way to announce many CIDs, and how many copies it must bring about.
func announcer(t *testing.T, s side) (announce func([]multihash.Multihash) error, copies int) {
	if d, ok := s.routers[0].(*dht.DHT); ok {
		return func(hashes []multihash.Multihash) error { return d.ProvideMany(t.Context(), hashes) },
			sweptCIDs * int(records.Places) * cert.DefaultParams().K
	}
	// The workers are Kubo's defaults.
	d := s.routers[0].(*kad.IpfsDHT)
	sweeper := must(provider.New(provider.WithHost(d.Host()), provider.WithRouter(d), provider.WithMessageSender(d.MessageSender()),
		provider.WithSelfAddrs(func() []ma.Multiaddr { return d.Host().Addrs() }),
		provider.WithMaxWorkers(16), provider.WithDedicatedPeriodicWorkers(2), provider.WithDedicatedBurstWorkers(1)))
	t.Cleanup(func() { _ = sweeper.Close() })
	// Until it has sized up the network, it drops keys without a word.
	pollUntil(t, "the sweeper's start", func() bool { return must(sweeper.Stats(t.Context())).Schedule.AvgPrefixLength >= 0 })
	// It gets no receipts, so it is excused a few.
	return func(hashes []multihash.Multihash) error { return sweeper.ProvideOnce(hashes...) }, sweptCIDs * amino.DefaultBucketSize * 999 / 1000
}

func timeSweep(t *testing.T, build builder) sweep {
	s := build(t, loopbackSize, loopbackHosts(t))
	hashes := make([]multihash.Multihash, sweptCIDs)
	for i := range hashes {
		hashes[i] = block(i).Hash()
	}
	announce, copies := announcer(t, s)
	empty, before, began := liveMegabytes(), s.stored(), time.Now()
	check(announce(hashes))
	pollUntil(t, "storing the copies", func() bool { return s.stored()-before >= copies })
	result := sweep{time.Since(began).Seconds(), liveMegabytes() - empty, float64(s.stored()-before) / sweptCIDs}
	runtime.KeepAlive(hashes)
	measure(100, 1, func(i int) bool { return s.find(t.Context(), 1+i%(loopbackSize-1), i*sweptCIDs/100, 1) }).all("finding what was announced")
	return result
}

func TestAnnouncing(t *testing.T) {
	measuring(t, false)
	var theirs, ours sweep
	t.Run("Kademlia", func(t *testing.T) { theirs = timeSweep(t, kademlia) })
	t.Run("Skipstone", func(t *testing.T) { ours = timeSweep(t, skipstone) })
	heading("One of 60 members on loopback announces")
	rows = append(rows,
		row{work: "100,000 CIDs announced", unit: "s", theirs: theirs.seconds, ours: ours.seconds, target: 2},
		row{work: "Network's heap for 100,000 CIDs", unit: "MB", theirs: theirs.megabytes, ours: ours.megabytes})
	note("Of each CID announced, Kademlia keeps %.1f copies and Skipstone %.1f.", theirs.copies, ours.copies)
}
