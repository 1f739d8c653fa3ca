package bench

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"runtime"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

const (
	// A repeat within a 288th of the lifetime sends nothing. With shortLifetime, one after the echo has to renew.
	shortLifetime = 144 * echo
	// batchCIDs is the size of the accelerated client's batch.
	batchCIDs = 10_000
)

// A pass is what it took to announce all CIDs once. Of the kilobytes that the network has sent until the end of
// the echo, own are by the protocol that announces, and direct are those of them before the echo.
type pass struct{ seconds, kilobytes, own, direct float64 }

// A sweep is two passes, and the heap and the copies of each CID after the first.
type sweep struct {
	first, again      pass
	megabytes, copies float64
}

// liveMegabytes is the heap of all members together.
func liveMegabytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools outlive one
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

func pollUntil(t *testing.T, what string, done func() bool) {
	const patience = 30 * time.Minute
	for began := time.Now(); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Since(began) > patience {
			t.Fatalf("%s has taken over %s", what, patience)
		}
	}
}

func hashesOf(count int) []multihash.Multihash {
	hashes := make([]multihash.Multihash, count)
	for i := range hashes {
		hashes[i] = block(i).Hash()
	}
	return hashes
}

// announcer returns a member's way to announce CIDs, which returns once all their copies are stored or renewed.
func announcer(t *testing.T, s side, hashes []multihash.Multihash) func() {
	if d, ok := s.routers[0].(*dht.DHT); ok {
		copies := s.stored() + len(hashes)*int(records.Places)*cert.DefaultParams().K
		return func() {
			check(d.ProvideMany(t.Context(), hashes)) // it waits for every owner's receipt
			pollUntil(t, "storing the copies", func() bool { return s.stored() >= copies })
		}
	}
	// The workers are Kubo's defaults.
	d := s.routers[0].(*kad.IpfsDHT)
	sweeper := must(provider.New(provider.WithHost(d.Host()), provider.WithRouter(d), provider.WithMessageSender(d.MessageSender()),
		provider.WithSelfAddrs(func() []ma.Multiaddr { return d.Host().Addrs() }),
		provider.WithMaxWorkers(16), provider.WithDedicatedPeriodicWorkers(2), provider.WithDedicatedBurstWorkers(1)))
	t.Cleanup(func() { _ = sweeper.Close() })
	// Until it has sized up the network, it drops keys without a word.
	pollUntil(t, "the sweeper's start", func() bool { return must(sweeper.Stats(t.Context())).Schedule.AvgPrefixLength >= 0 })
	return func() {
		copies := s.stored() + len(hashes)*amino.DefaultBucketSize*999/1000 // it gets no receipts, so it is excused a few
		check(sweeper.ProvideOnce(hashes...))
		pollUntil(t, "storing the copies", func() bool { return s.stored() >= copies })
	}
}

// timeSweep has both sides keep their copies in memory, in the libraries' own stores.
func timeSweep(t *testing.T, build builder, count int) (result sweep) {
	traffic := new(meter)
	s, hashes := build(t, loopbackSize, loopbackHosts(t, libp2p.BandwidthReporter(traffic))), hashesOf(count)
	time.Sleep(settling)
	announce := announcer(t, s, hashes)
	timePass := func() pass {
		sent, own, began := traffic.sent.Load(), traffic.announcing(), time.Now()
		announce()
		took, direct := time.Since(began), traffic.announcing()-own
		if direct < loopbackSize*ed25519.SignatureSize {
			t.Fatal("the owners have not even been sent a signature each")
		}
		time.Sleep(echo)
		sent, own = traffic.sent.Load()-sent, traffic.announcing()-own
		return pass{took.Seconds(), float64(sent) / 1000, float64(own) / 1000, float64(direct) / 1000}
	}
	empty, before := liveMegabytes(), s.stored()
	result.first = timePass()
	result.megabytes, result.copies = liveMegabytes()-empty, float64(s.stored()-before)/float64(count)
	result.again = timePass()
	measure(100, 1, func(i int) bool { return s.find(t.Context(), 1+i%(loopbackSize-1), i*count/100, 1) }).all("finding what was announced")
	return result
}

func shortLived(t *testing.T, size int, newHost hostMaker) side {
	return skipstoneWith(t, size, newHost, light.Options{DHT: []dht.Option{dht.WithLifetime(shortLifetime)}})
}

func TestAnnouncing(t *testing.T) {
	measuring(t, false)
	counts := []int{100_000, 1_000_000}
	if *cids > 0 {
		counts = []int{*cids}
	}
	for _, count := range counts {
		none := pass{notRun, notRun, notRun, notRun}
		theirs, ours := sweep{none, none, notRun, notRun}, sweep{none, none, notRun, notRun}
		t.Run("Kademlia-"+strconv.Itoa(count), func(t *testing.T) { theirs = timeSweep(t, kademlia, count) })
		t.Run("Skipstone-"+strconv.Itoa(count), func(t *testing.T) { ours = timeSweep(t, shortLived, count) })
		heading(fmt.Sprintf("One of 60 members on loopback announces %d CIDs", count))
		rows = append(rows,
			row{work: "Until all copies are stored", unit: "s", theirs: theirs.first.seconds, ours: ours.first.seconds, target: 20},
			row{work: "All bytes sent", unit: "kB", theirs: theirs.first.kilobytes, ours: ours.first.kilobytes},
			row{work: "Network's heap", unit: "MB", theirs: theirs.megabytes, ours: ours.megabytes},
			row{work: "Again, until all are renewed", unit: "s", theirs: theirs.again.seconds, ours: ours.again.seconds},
			row{work: "Again, all bytes sent", unit: "kB", theirs: theirs.again.kilobytes, ours: ours.again.kilobytes, target: 1000},
			row{work: "Again, without the overlay's upkeep", unit: "kB", theirs: theirs.again.own, ours: ours.again.own},
			row{work: "Again, only until all are renewed", unit: "kB", theirs: theirs.again.direct, ours: ours.again.direct})
		note("Bytes are the whole network's, until %s after the last copy.", echo)
		if min(theirs.copies, ours.copies) != notRun {
			note("Of each CID, Kademlia keeps %.1f copies and Skipstone %.1f.", theirs.copies, ours.copies)
		}
		report()
	}
}

// sendBatch returns the network's bytes and the copies for each CID. It has simulated hosts,
// as the accelerated client takes no peer on loopback into its table.
func sendBatch(t *testing.T, build builder) (bytes, copies float64) {
	synctest.Test(t, func(t *testing.T) {
		traffic := new(meter)
		s := build(t, loopbackSize, simulatedHosts(t, false, traffic))
		teams := s.teams()
		client := teams[len(teams)-1].routers[0].(interface {
			ProvideMany(context.Context, []multihash.Multihash) error
		})
		time.Sleep(settling)
		sent, stored := traffic.sent.Load(), s.stored()
		check(client.ProvideMany(t.Context(), hashesOf(batchCIDs)))
		time.Sleep(echo)
		bytes, copies = float64(traffic.sent.Load()-sent)/batchCIDs, float64(s.stored()-stored)/batchCIDs
	})
	return bytes, copies
}

func TestAnnouncingABatch(t *testing.T) {
	measuring(t, false)
	theirs, theirCopies := sendBatch(t, kademlia)
	ours, ourCopies := sendBatch(t, skipstone)
	heading(fmt.Sprintf("One of 60 simulated members announces a batch of %d CIDs", batchCIDs))
	rows = append(rows, row{work: "All bytes sent, for each CID", unit: "B", theirs: theirs, ours: ours, target: 1})
	note("Of each CID, the accelerated client has stored %.1f copies and Skipstone %.1f.", theirCopies, ourCopies)
}
