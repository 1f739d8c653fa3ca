package bench

import (
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// TestSmallFile has each of a few takers get one file from every other daemon, so that
// none gains by asking the one that delivered last.
func TestSmallFile(t *testing.T) {
	measuring(t, false)
	const daemons, takers = 12, 3
	ours, stock, get := ourBuild(t), stockBuild(t), getFile(4<<10)
	for _, link := range []struct {
		name     string
		newFleet func(*testing.T) *fleet
	}{
		{"50 ms", distantFleet},
		{"loopback", func(t *testing.T) *fleet { return &fleet{T: t} }},
	} {
		t.Run(link.name, func(t *testing.T) {
			theirs, mine := link.newFleet(t), link.newFleet(t)
			theirs.prepare = func(_ int, p *daemon) {
				atItsBest(p)
				p.Configure(devnet.BroadcastKey, devnet.NoBroadcast)
				p.Configure("Import.FastProvideWait", "true") // so that the record is there when `add` returns
			}
			theirs.startStock(stock, daemons)
			mine.startOurs(ours, daemons)
			times := map[*fleet]*sample{theirs: {}, mine: {}}
			for taker := range takers {
				for step := 1; step < daemons; step++ {
					for _, d := range []*fleet{theirs, mine} { // in turns, as the machine's speed drifts
						d.giver, d.taker = d.daemons[(taker+step)%daemons], d.daemons[taker]
						times[d].times = append(times[d].times, get(d))
					}
				}
			}
			theirs.checkNoShortWay()
			mine.checkNoShortWay()
			rows = append(rows, row{work: "12 daemons, " + link.name + ": get of 4 KiB from a new giver, against stock Kubo", unit: "ms",
				theirs: times[theirs].median(), ours: times[mine].median(), target: 1})
		})
	}
}
