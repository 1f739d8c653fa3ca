package bench

import (
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// This file times a large file over links that limit its rate.

const bulkSize = 200 << 20

func megabytesPerSecond(milliseconds float64) float64 { return bulkSize / 1e3 / milliseconds }

// plainCopy returns the rate of a TCP connection over a link.
func plainCopy(t *testing.T, link *distance) float64 {
	contents, listener := rig.Noise(0, bulkSize), must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, contents)
		}
	}()
	conn, got := must(net.Dial("tcp", link.tcp(t, listener.Addr().String()))), make([]byte, bulkSize)
	defer conn.Close()
	began := time.Now()
	must(io.ReadFull(conn, got))
	took := since(began)
	rig.Equal(t, "the copy is right", string(got) == contents, true)
	return megabytesPerSecond(took)
}

// A depot is a taker, and providers that each have one uplink for all their connections.
type depot struct {
	*fleet
	providers []*daemon
	uplinks   []*distance
}

// newDepot starts stock Kubo or ours. Nobody can dial the taker, since that connection would
// pass no provider's uplink.
func newDepot(t *testing.T, stock bool, providers int, bandwidth float64) *depot {
	d := &depot{fleet: &fleet{T: t}}
	d.prepare = func(i int, p *daemon) {
		if stock {
			atItsBest(p)
		}
		if i == 1 {
			p.announce("/ip4/127.0.0.1/tcp/" + devnet.FreePort())
			return
		}
		uplink := &distance{bandwidth: bandwidth, shared: true}
		p.behind(uplink)
		d.providers, d.uplinks = append(d.providers, p), append(d.uplinks, uplink)
	}
	if stock {
		build := stockBuild(t)
		for range providers + 1 {
			d.start(d.enlist(build.NewStockRepo(t)))
		}
		d.taker = d.daemons[1]
	} else {
		d.startOurs(ourBuild(t), providers+1)
	}
	d.taker.connect(d.providers...)
	return d
}

func (d *depot) carried() (bytes int64) {
	for _, uplink := range d.uplinks {
		bytes += uplink.carried.Load()
	}
	return bytes
}

// A haul is a rate in MB/s, and percentages of the file: what the taker counts as duplicates,
// and what the links have carried beyond it.
type haul struct{ rate, duplicates, overhead float64 }

var noHaul = haul{notRun, notRun, notRun}

// get fetches a file that so many providers have.
func (d *depot) get(from int) haul {
	contents, out, root := d.fresh(bulkSize), filepath.Join(d.TempDir(), "out"), ""
	for _, p := range d.providers[:from] {
		root = p.Given(contents).Run("add", "-Q")
	}
	duplicates := func() float64 {
		return rig.Decode[struct{ DupDataReceived float64 }](d.taker.Program, "bitswap", "stat", "--enc=json").DupDataReceived
	}
	d.settle()
	duplicatesBefore, carriedBefore := duplicates(), d.carried()
	took := d.timed(bulkSize, func() { d.taker.Run("get", "-o", out, root) })
	rig.Equal(d.T, "the file is right", rig.Read(d.T, out) == contents, true)
	d.checkNoShortWay()
	time.Sleep(time.Second) // for duplicates that are on their way
	beyond := float64(d.carried() - carriedBefore - bulkSize)
	rig.Equal(d.T, "the uplinks have carried it", beyond >= 0, true)
	return haul{megabytesPerSecond(took), 100 * (duplicates() - duplicatesBefore) / bulkSize, 100 * beyond / bulkSize}
}

func TestOneProvider(t *testing.T) {
	measuring(t, false)
	theirs, ours, link := noHaul, noHaul, plainCopy(t, &distance{bandwidth: hopBandwidth, shared: true})
	t.Run("Skipstone", func(t *testing.T) { ours = newDepot(t, false, 1, hopBandwidth).get(1) })
	t.Run("Stock", func(t *testing.T) { theirs = newDepot(t, true, 1, hopBandwidth).get(1) })
	rows = append(rows, row{work: "get of 200 MiB over 100 Mbit/s, 50 ms, against stock Kubo", unit: "MB/s", theirs: theirs.rate, ours: ours.rate, rate: true, bound: 0.9 * link})
	note("A plain TCP copy over that link: %.2f MB/s.", link)
}

func TestFourProviders(t *testing.T) {
	measuring(t, false)
	type result struct {
		one, four haul
		gain      float64
	}
	run := func(name string, stock bool) result {
		r := result{noHaul, noHaul, notRun}
		t.Run(name, func(t *testing.T) {
			d := newDepot(t, stock, 4, hopBandwidth/4)
			four := d.get(4) // first, while the taker knows none of them
			one := d.get(1)
			r = result{one, four, four.rate / one.rate}
		})
		return r
	}
	ours, theirs := run("Skipstone", false), run("Stock", true)
	heading("get of 200 MiB from providers of 25 Mbit/s, 50 ms, against stock Kubo")
	rows = append(rows,
		row{work: "From one", unit: "MB/s", theirs: theirs.one.rate, ours: ours.one.rate, rate: true},
		row{work: "From four", unit: "MB/s", theirs: theirs.four.rate, ours: ours.four.rate, rate: true},
		row{work: "From four, against one", unit: "times", theirs: theirs.gain, ours: ours.gain, rate: true, bound: 3.5},
		row{work: "Duplicates from four", unit: "%", theirs: theirs.four.duplicates, ours: ours.four.duplicates, bound: 5},
		row{work: "All that their links carried beyond the file", unit: "%", theirs: theirs.four.overhead, ours: ours.four.overhead})
}
