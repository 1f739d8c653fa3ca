package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

const (
	// samples is how many blocks are read, and how many an owner's lookups are timed for.
	samples = 500
	// restTime lets owners pass on their news, and then what that has brought them.
	restTime = 2*newsDelay + 5*time.Second
)

// Catalogues is an experiment in which many members announce their blocks, and then announce them
// again. After that one owner restarts and one joins. Members really join, and ask listed owners directly.
type Catalogues struct {
	Scenario
	Publishers int
	// Blocks is how many each has.
	Blocks int
}

// CatalogueStats count the bytes of all requests and replies about catalogues, between any members.
type CatalogueStats struct {
	// First and Again are bytes for each owner of each block.
	First, Again float64
	// Restart and Join are bytes for each block that the owner then holds.
	Restart, Join float64
	// Found is the share of sampled blocks whose reader gets the publisher, at the end.
	Found float64
	// Taken is the share of the newcomer's blocks that it serves two minutes after it has joined.
	Taken   float64
	Lookups []LookupTime
}

// A LookupTime is the median time that an owner takes to answer, once there are so many publishers.
// It is the machine's own time, and so not decided by the seed.
type LookupTime struct {
	Publishers   int
	Microseconds float64
}

// Validate reports what is wrong with the experiment, in its flags' words.
func (c Catalogues) Validate() error {
	switch {
	case c.Publishers < 1 || float64(c.Publishers+1) > float64(c.Nodes)*(1-c.Faulty):
		return errors.New("--publishers must be at least 1, and fewer than the correct members")
	case c.Blocks < 1 || c.Blocks > 1<<24/c.Publishers:
		return errors.New("--blocks must be at least 1, and all publishers together may have 16,777,216")
	case c.Settled || c.Churn > 0:
		return errors.New("an owner joins, and no other may: leave out --tables and --churn")
	}
	return c.Scenario.Validate()
}

// An archive is a publisher and its blocks.
type archive struct {
	by     *keeper
	blocks []catalogue.Fingerprint
}

// Run measures.
func (c Catalogues) Run() (stats CatalogueStats) {
	c.Roster, c.Shortcuts = true, true
	n := c.Build()
	b, correct := newBatch(n, properConduct()), n.Correct()
	n.Rand.Shuffle(len(correct), func(i, j int) { correct[i], correct[j] = correct[j], correct[i] })
	b.wait(meetRest)
	var archives []archive
	copies := float64(c.Publishers * c.Blocks * min(c.Nodes, int(records.Places)*c.Params.K))
	stats.First = b.cost(func() {
		for size := 1; len(archives) < c.Publishers; size *= 10 {
			for _, m := range correct[len(archives):min(size, c.Publishers)] {
				a := archive{b.keeper(m), n.randomBlocks(c.Blocks)}
				a.by.busy++
				b.announce(a)
				archives = append(archives, a)
				c.Progress.Report("announcing", len(archives), c.Publishers)
			}
			b.finish()
			stats.Lookups = append(stats.Lookups, LookupTime{len(archives), b.timeLookups(archives)})
		}
	}) / copies
	stats.Again = b.cost(func() {
		for i, a := range archives {
			b.announce(a)
			c.Progress.Report("announcing again", i+1, c.Publishers)
		}
	}) / copies

	restarted := b.keeper(correct[c.Publishers])
	stats.Restart = b.cost(restarted.openIndex) / restarted.holding()
	newcomer := n.Certify("")
	stats.Join = b.cost(func() {
		n.Join(newcomer)
		b.wait(withdrawLimit - restTime)
	}) / b.keeper(newcomer).holding()
	stats.Taken, stats.Found = b.keeper(newcomer).shareServed(archives), b.shareFound(archives, correct)
	return stats
}

// announce gives a publisher a second's start on the next.
func (b *batch) announce(a archive) {
	b.active++
	a.by.announcer().provide(a.blocks, func(bool) { b.active-- })
	b.wait(time.Second)
}

func (b *batch) wait(d time.Duration) {
	for end := b.n.elapsed + d; b.n.elapsed < end; b.advance() {
		b.n.Run(recordSpacing)
	}
}

// finish waits for all errands.
func (b *batch) finish() {
	for b.active > 0 {
		b.wait(recordSpacing)
	}
}

// cost returns the traffic from when something is done until all is at rest.
func (b *batch) cost(do func()) float64 {
	before := b.traffic
	do()
	b.finish()
	b.wait(restTime)
	return float64(b.traffic - before)
}

// holding is at least 1, to divide by.
func (k *keeper) holding() float64 {
	blocks, _ := k.index.Size()
	return float64(max(1, blocks))
}

func (n *Network) sample(archives []archive) (*keeper, catalogue.Fingerprint) {
	a := archives[n.Rand.IntN(len(archives))]
	return a.by, a.blocks[n.Rand.IntN(len(a.blocks))]
}

func (b *batch) timeLookups(archives []archive) (microseconds float64) {
	var times []time.Duration
	for range samples {
		by, block := b.n.sample(archives)
		query := by.notary.NewSearch(block, 0, nil).Next()[0]
		for _, c := range b.n.around(query.Key, b.n.Params.K) {
			if owner := b.n.byCert[c]; !owner.Faulty() {
				index, began := b.keeper(owner).index, time.Now()
				index.Answer(query.Key, query.Payload)
				times = append(times, time.Since(began))
			}
		}
	}
	if len(times) == 0 {
		return 0
	}
	slices.Sort(times)
	return float64(times[len(times)/2]) / float64(time.Microsecond)
}

// shareServed is 1 if the member owns none of the blocks.
func (k *keeper) shareServed(archives []archive) float64 {
	owned, missing := 0, 0
	for _, a := range archives {
		for _, block := range a.blocks {
			if !k.owns(block) {
				continue
			}
			owned++
			if !k.shows(a.by.m, block) {
				missing++
			}
		}
	}
	return 1 - float64(missing)/float64(max(1, owned))
}

func (b *batch) shareFound(archives []archive, readers []*Member) float64 {
	hits := 0
	for range samples {
		by, block := b.n.sample(archives)
		reader := b.keeper(pick(b.n, readers))
		b.find(reader, reader.newSearch(block, true), by.m, func(found bool) {
			if found {
				hits++
			}
		})
		b.wait(recordSpacing)
	}
	b.finish()
	return float64(hits) / samples
}
