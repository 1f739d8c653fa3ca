package bench

import (
	"cmp"
	"fmt"
	"testing"
)

func TestLatencies(t *testing.T) {
	measuring(t, true)
	size := cmp.Or(*simulatedSize, 200)
	if *quick {
		size = cmp.Or(*simulatedSize, 80)
	}
	if size <= highWater {
		note("A connection manager trims from %d connections, so %d members keep all of theirs.", highWater, size)
	} else if !*trim {
		t.Run("Kept", func(t *testing.T) {
			heading(fmt.Sprint(size, " members that keep every connection"))
			compare(t, size, false)
		})
	}
	t.Run("Managed", func(t *testing.T) {
		heading(fmt.Sprint(size, " members with Kubo's connection manager"))
		compare(t, size, true)
	})
}

func compare(t *testing.T, size int, managed bool) {
	defer report()
	var all [ours + 1]results
	simulate(t, size, managed, kademlia, &all)
	simulate(t, size, managed, skipstone, &all)

	add := func(r row, figure func(results) float64) row {
		r.ours = figure(all[ours])
		r = r.against([]float64{figure(all[plain]), figure(all[optimistic]), figure(all[accelerated])})
		rows = append(rows, r)
		return r
	}
	timed := func(work string, target, quantile float64, of func(results) sample) row {
		return add(row{work: work, unit: "ms", target: target}, func(r results) float64 { return of(r).quantile(quantile) })
	}
	found := func(work string, of func(results) []sample) row {
		return add(row{work: work, rate: true}, func(r results) float64 {
			var all sample
			for _, s := range of(r) {
				all.add(s)
			}
			return all.share()
		})
	}
	overPlain := func(r row) float64 { return r.against(r.kademlias[plain : plain+1]).advantage() }
	best := &lastLine.AgainstBest

	best.Provide.add(timed("Provide, until another member has found it", 1, 0.5, func(r results) sample { return r.findable }).advantage())
	lastLine.Provide.add(overPlain(timed("Provide, until the call returns", 0, 0.5, func(r results) sample { return r.provide })))
	first := timed("First provider", 1, 0.5, func(r results) sample { return r.first })
	best.FirstProvider.add(first.advantage())
	lastLine.FirstProvider.add(overPlain(first))
	timed("First provider, cold", 0, 0.5, func(r results) sample { return r.cold })
	whole := timed("All providers", 1, 0.5, func(r results) sample { return r.all })
	best.AllProviders.add(whole.advantage())
	lastLine.AllProviders.add(overPlain(whole))
	best.Name.add(timed("IPNS name", 1, 0.5, func(r results) sample { return r.name }).advantage())

	best.StalledFirst.add(timed("30% stalling, first provider, p99", 1, 0.99, func(r results) sample { return r.stalledFirst }).advantage())
	lastLine.StalledP99.add(overPlain(timed("30% stalling, all providers, p99", 0, 0.99, func(r results) sample { return r.stalledAll })))
	timed("30% stalling, all providers, median", 0, 0.5, func(r results) sample { return r.stalledAll })
	timed("The same searches again, p99", 0, 0.99, func(r results) sample { return r.practised })
	timed("The same searches again, median", 0, 0.5, func(r results) sample { return r.practised })
	found("Found with no attack", func(r results) []sample { return []sample{r.findable, r.first, r.all, r.name, r.cold} })
	found("Found with 30% stalling", func(r results) []sample { return []sample{r.stalledFirst, r.stalledAll} })
	found("Found with 30% lying", func(r results) []sample { return []sample{r.amongLiars} })
	best.FoundAmongSybils.add(found("Found beside 20 Sybils", func(r results) []sample { return []sample{r.among20} }).ours)
	best.FoundAmongSybils.add(found("Found beside 45 Sybils", func(r results) []sample { return []sample{r.among45} }).ours)

	add(row{work: "Copies of a record", rate: true}, func(r results) float64 { return r.copies })
	add(row{work: "Bytes of a provide", unit: "kB"}, func(r results) float64 { return r.provideBytes })
	add(row{work: "Bytes of a complete lookup", unit: "kB"}, func(r results) float64 { return r.lookupBytes })
	add(row{work: "Connections of a member"}, func(r results) float64 { return r.connections })
	if !*quick {
		add(row{work: "Idle traffic of a member", unit: "B/s"}, func(r results) float64 { return r.idleBytes })
	}
}
