package light_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

var (
	soak = flag.Duration("soak", 0, "how long to soak, in real time")
	// A member remembers another until its certificate expires, so a soak has to span
	// several lifetimes to tell that from a leak.
	lifetime = flag.Duration("lifetime", 3*time.Minute, "of the certificates in the soak")
)

// Every five seconds a member crashes or leaves, and a stranger joins. Half of the
// members stay throughout, so that what they leak adds up.
func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("`make soak` runs this")
	}
	must := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	a := testnet.LoopbackAuthority(t, cert.DefaultParams(), authority.Settings{CertificateLifetime: *lifetime})
	random := rand.New(rand.NewPCG(1, 1))
	members := make([]*light.Member, 16)
	admit := func(i int) {
		m, err := light.Admit(t.Context(), a, light.Options{Relay: true, DHT: []dht.Option{dht.WithLifetime(time.Minute)}})
		must(err)
		members[i] = m
	}
	for i := range members {
		admit(i)
		t.Cleanup(func() { _ = members[i].Close() })
	}

	var goroutines, heap []uint64
	tick := time.Tick(5 * time.Second)
	for round := range int(*soak / (5 * time.Second)) {
		<-tick
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		goroutines, heap = append(goroutines, uint64(runtime.NumGoroutine())), append(heap, stats.HeapAlloc>>10)

		sum, _ := multihash.Sum(fmt.Append(nil, round), multihash.SHA2_256, -1)
		block, publisher, reader := cid.NewCidV1(cid.Raw, sum), members[random.IntN(8)], members[random.IntN(8)]
		must(publisher.DHT.Provide(t.Context(), block, true))
		if found := <-reader.DHT.Via(reader.Anon).FindProvidersAsync(t.Context(), block, 1); found.ID != publisher.Host.ID() {
			t.Errorf("round %d: the block was not found through a circuit", round)
		}
		i := 8 + random.IntN(8)
		if round%2 == 0 {
			must(members[i].Node.Leave(t.Context()))
		}
		_ = members[i].Crash()
		admit(i)
	}

	for name, samples := range map[string][]uint64{"goroutines": goroutines, "KiB of heap": heap} {
		var fifths []uint64
		for part := range slices.Chunk(samples, len(samples)/5) {
			fifths = append(fifths, slices.Sorted(slices.Values(part))[len(part)/2])
		}
		if t.Logf("%s, median of each fifth: %v", name, fifths); fifths[4] > fifths[2]+fifths[2]/10 {
			t.Errorf("%s: still growing", name)
		}
	}
}
