//go:build unix

package bench

import (
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
)

type costs struct{ provideBytes, bytes, cpu float64 }

func cpuTime() time.Duration {
	var usage syscall.Rusage
	check(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func onLoopback(t *testing.T, name string, build builder) (c costs) {
	t.Run(name, func(t *testing.T) {
		ctx, traffic := t.Context(), new(meter)
		s := build(t, loopbackSize, loopbackHosts(t, libp2p.BandwidthReporter(traffic)))
		time.Sleep(settling)
		sent := func() float64 { return float64(traffic.sent.Load()) }
		const lookups = 300
		before := sent()
		measure(lookups, 1, func(i int) bool { return s.routers[i%loopbackSize].Provide(ctx, block(-1-i), true) == nil }).all("provide")
		direct := (sent() - before) / 1000
		c.provideBytes = (direct + traffic.awaitEcho()) / lookups
		bytes, cpu := sent(), cpuTime()
		measure(lookups, 1, func(i int) bool { return s.find(ctx, (7*i+1)%loopbackSize, -1-i, 0) }).all("lookup")
		c.cpu, c.bytes = (cpuTime()-cpu).Seconds()*1000/lookups, (sent()-bytes)/1000/lookups
	})
	return c
}

// The accelerated client takes no peer on loopback into its table.
func TestCosts(t *testing.T) {
	measuring(t, false)
	theirs, ours := onLoopback(t, "Kademlia", kademlia), onLoopback(t, "Skipstone", skipstone)
	heading("60 busy members on loopback")
	rows = append(rows,
		row{work: "Bytes of a provide", unit: "kB", theirs: theirs.provideBytes, ours: ours.provideBytes},
		row{work: "Bytes of a complete lookup", unit: "kB", theirs: theirs.bytes, ours: ours.bytes, target: 1},
		row{work: "CPU of a complete lookup", unit: "ms", theirs: theirs.cpu, ours: ours.cpu})
}
