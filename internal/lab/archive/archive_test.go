package archive

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
)

var (
	size  = flag.Int("blocks", 10_000, "how many blocks the archive grows to; it takes about 60 bytes for each in $TMPDIR")
	batch = flag.Int("batch", catalogue.MaxRun, "how many blocks are provided in one call")
)

const (
	firstTenfold = 100_000
	// mostAgain is how many blocks are provided again. The lease that this causes lists all runs, however many.
	mostAgain = 1_000_000
	// shared is how many blocks the publishers of one index have between them.
	shared = 1_000_000
)

func TestAnArchiveGrowsTenfold(t *testing.T) {
	n := newNetwork()
	o := &owner{member: n.admit()}
	p := &publisher{member: n.admit(), owner: o}
	ownerFolder, publisherFolder := t.TempDir(), t.TempDir()
	o.open(ownerFolder)
	defer o.close()
	p.open(must(ordered.Open(publisherFolder)))
	defer p.close()

	for had, blocks := 0, min(firstTenfold, *size); had < *size; had, blocks = blocks, min(10*blocks, *size) {
		took, sent := o.during(func() { p.provide(t, had, blocks) })
		t.Logf("%d blocks", blocks)
		t.Logf("  announcing: %.1f s, and %.1f µs and %.2f B sent for each new block",
			took.Seconds(), each(took.Microseconds(), blocks-had), each(sent, blocks-had))
		if held, _ := o.index.Size(); held != blocks || each(sent, blocks-had) > 20 {
			t.Errorf("the owner holds %d blocks, for %d bytes", held, sent)
		}

		n.now = n.now.Add(time.Hour)
		again, leases := min(blocks, mostAgain), o.leases
		took, sent = o.during(func() { p.provide(t, 0, again) })
		t.Logf("  announcing again: %d B, or %.5f B for each block; %.1f µs for each of the %d that were provided",
			sent, each(sent, blocks), each(took.Microseconds(), again), again)
		if o.leases != leases+1 || each(sent, max(blocks, firstTenfold)) > 0.1 {
			t.Errorf("announcing again has taken %d leases and %d bytes", o.leases-leases, sent)
		}

		// The heap of each is what closing it frees. Their caches lie outside it, and count in the RSS.
		both := liveHeap()
		rss, peak := status("VmRSS"), status("VmHWM")
		p.close()
		ownerOnly := liveHeap()
		o.close()
		t.Logf("  memory: heap of the publisher %.2f MB, of the owner %.2f MB; RSS of both together %.0f MB, at most %.0f MB",
			both-ownerOnly, ownerOnly-liveHeap(), rss, peak)
		t.Logf("  on disk for each block: owner %.1f B, publisher %.1f B",
			each(folderSize(ownerFolder), blocks), each(folderSize(publisherFolder), blocks))

		n.now = n.now.Add(time.Minute)
		ownerTook, _ := o.during(func() { o.open(ownerFolder) })
		took, sent = o.during(func() { p.open(must(ordered.Open(publisherFolder))) })
		t.Logf("  restart: owner %.1f ms; publisher %.1f ms and %d B, until the owner has confirmed all runs",
			each(ownerTook.Microseconds(), 1000), each(took.Microseconds(), 1000), sent)
		if census, _ := p.catalogue.Census(); census != (catalogue.Census{Blocks: blocks}) {
			t.Errorf("after a restart the publisher counts %+v", census)
		}
		t.Logf("  %s", o.sample(t, blocks, func(int) peer.ID { return p.contact.Peer }))
	}
}

func TestManyPublishersShareAnIndex(t *testing.T) {
	blocks := min(*size, shared)
	for publishers := 1; publishers <= blocks/100; publishers *= 100 {
		n, folder, share := newNetwork(), t.TempDir(), blocks/publishers
		o := &owner{member: n.admit()}
		o.open(folder)
		var ids []peer.ID
		for i := range publishers {
			p := &publisher{member: n.admit(), owner: o}
			p.open(new(ordered.Memory))
			p.provide(t, i*share, (i+1)*share)
			ids = append(ids, p.contact.Peer)
		}
		o.close()
		n.trust = newNetwork().trust // the same network, with no certificate verified yet
		closed := liveHeap()
		took, _ := o.during(func() { o.open(folder) })
		t.Logf("%d publishers of %d blocks each", publishers, share)
		t.Logf("  owner: restart %.1f ms, heap %.2f MB, %.1f B on disk for each block",
			each(took.Microseconds(), 1000), liveHeap()-closed, each(folderSize(folder), blocks))
		t.Logf("  %s", o.sample(t, publishers*share, func(i int) peer.ID { return ids[i/share] }))
		o.close()
	}
}

// during returns how long some work takes, and the bytes that the owner exchanges meanwhile.
func (o *owner) during(work func()) (took time.Duration, exchanged int) {
	began, before := time.Now(), o.exchanged
	work()
	return time.Since(began), o.exchanged - before
}

// sample looks up some of the first blocks, and as many that nobody has, and tells of the times.
func (o *owner) sample(t *testing.T, blocks int, provider func(block int) peer.ID) string {
	samples := min(blocks/100, 2000)
	var present, absent []time.Duration
	for s := range samples {
		i := s * (blocks / samples)
		found, took := o.lookUp(block(i))
		if len(found) != 1 || found[0].Peer != provider(i) {
			t.Fatalf("block %d of %d has the providers %v", i, blocks, found)
		}
		present = append(present, took)
		found, took = o.lookUp(block(-1 - i))
		if len(found) != 0 {
			t.Fatalf("a block that nobody has announced has the providers %v", found)
		}
		absent = append(absent, took)
	}
	return fmt.Sprintf("lookup: %s if the block is there, and %s if not", quantiles(present), quantiles(absent))
}

func quantiles(times []time.Duration) string {
	slices.Sort(times)
	return fmt.Sprintf("%d µs (p99 %d)", times[len(times)/2].Microseconds(), times[len(times)*99/100].Microseconds())
}

func each[N int | int64](total N, count int) float64 { return float64(total) / float64(count) }

// liveHeap is in MB.
func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // pools outlive one
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / 1e6
}

// status returns a size of the process in MB, or 0 if this is not Linux.
func status(field string) float64 {
	text, _ := os.ReadFile("/proc/self/status")
	_, value, _ := strings.Cut(string(text), field+":")
	var kibibytes float64
	_, _ = fmt.Sscan(value, &kibibytes)
	return kibibytes * 1024 / 1e6
}

func folderSize(folder string) (bytes int64) {
	for _, entry := range must(os.ReadDir(folder)) {
		if info, err := entry.Info(); err == nil { // a compaction may have removed it
			bytes += info.Size()
		}
	}
	return bytes
}
