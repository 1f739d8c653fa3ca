package sim

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// This file is the trials of providers in the experiment on records.

const (
	// renewDelay is long enough in a lifetime to make a lease.
	renewDelay = 15 * time.Second
	// replaceDelay is about when a run that has lost blocks is being replaced.
	replaceDelay = 2200 * time.Millisecond
	// withdrawLimit is how soon a withdrawal is promised to take effect.
	withdrawLimit = 2 * time.Minute
	// maxWithdrawn is how many of its blocks a trial withdraws.
	maxWithdrawn = 2
)

// A plan is how many calls a trial announces with, and how many blocks in each.
type plan struct{ calls, blocks int }

// planOf returns that of the i-th provider. Batches are few, since each reaches many owners,
// unless the attack is on them.
func planOf(i int, attack adversary.Attack) plan {
	switch {
	case i%250 == 5:
		return plan{1, 100} // a tree of several leaves
	case i%100 == 3:
		return plan{16, 1} // which are merged
	case i%10 == 1 || i%2 == 1 && (attack == adversary.Replay || attack == adversary.Splice):
		return plan{1, 3}
	}
	return plan{1, 1}
}

// A trial follows one block of a publisher. If that has announced others with it, it renews
// them all and then withdraws some of the others, and the block must be found throughout.
type trial struct {
	*batch
	writer, reader *keeper
	blocks         []catalogue.Fingerprint // the first is the one
	missed         bool
	done           func(found bool)
}

func (b *batch) tryProvider(writer, reader *keeper, seed cert.Key, p plan, done func(found bool)) {
	t := &trial{batch: b, writer: writer, reader: reader, done: done}
	t.blocks = append([]catalogue.Fingerprint{catalogue.Fingerprint([]byte(seed))}, b.n.randomBlocks(p.calls*p.blocks-1)...)
	for others := range slices.Chunk(t.blocks[p.blocks:], p.blocks) {
		writer.announcer().provide(others, func(bool) {})
	}
	writer.announcer().provide(t.blocks[:p.blocks], func(held bool) {
		b.later(readDelay, func() {
			b.acknowledge(held, func() bool { return b.served(writer.m, t.blocks[0]) })
			then := t.finish
			if len(t.blocks) > 1 {
				then = t.renew
			}
			t.check(false, then)
		})
	})
}

func (n *Network) randomBlocks(count int) []catalogue.Fingerprint {
	blocks := make([]catalogue.Fingerprint, count)
	for i := range blocks {
		blocks[i] = catalogue.Fingerprint([]byte(randomKey(n.Rand)))
	}
	return blocks
}

func (t *trial) check(checked bool, then func()) {
	t.find(t.reader, t.reader.newSearch(t.blocks[0], checked), t.writer.m, func(found bool) {
		t.missed = t.missed || !found
		then()
	})
}

func (t *trial) renew() {
	t.later(renewDelay, func() { t.writer.announcer().provide(t.blocks, func(bool) { t.withdraw() }) })
}

func (t *trial) withdraw() {
	gone := t.blocks[1:min(len(t.blocks), 1+maxWithdrawn)]
	t.writer.announcer().withdraw(gone)
	t.later(replaceDelay, func() { t.check(true, func() {}) })
	t.later(withdrawLimit, func() {
		for _, block := range gone {
			t.sum.Withdrawn++
			if t.served(t.writer.m, block) {
				t.sum.StillServed++
			}
			t.count(t.reader.newSearch(block, true), &t.sum.StillNamed)
			t.count(t.reader.newSearch(block, false), &t.sum.StillTried)
		}
		t.check(true, t.finish)
	})
}

// count adds one to a sum if a search gives the publisher.
func (t *trial) count(s search, sum *float64) {
	t.find(t.reader, s, t.writer.m, func(found bool) {
		if found {
			*sum++
		}
	})
}

func (t *trial) finish() { t.done(!t.missed) }

// served reports whether some correct owner of a block names its publisher.
func (b *batch) served(publisher *Member, block catalogue.Fingerprint) bool {
	return slices.ContainsFunc(b.n.Members, func(m *Member) bool {
		return b.keepers[m] != nil && !m.Faulty() && b.n.live(m) && b.keepers[m].shows(publisher, block)
	})
}

// A search is a reader's errand for providers.
type search interface {
	records.Errand
	Drain() []cert.Contact
}

// newSearch returns a search as findprovs makes it if checked, and else as a download does. Anonymous readers ask by range.
func (k *keeper) newSearch(block catalogue.Fingerprint, checked bool) search {
	newSearch := k.notary.NewSearch
	if checked {
		newSearch = k.notary.NewCheckedSearch
	}
	s, n := newSearch(block, 0, k.index), k.n
	if n.Attack == adversary.Relay {
		return s.ByRange(catalogue.Chart{K: n.Params.K, Table: n.Table(k.m), Listed: n.around, Secret: k.m.seed})
	}
	return s
}

// find reports whether a reader's search gives it a publisher.
func (b *batch) find(by *keeper, s search, publisher *Member, done func(found bool)) {
	by.busy++
	b.startRead(by.m, s, func() {
		by.busy--
		done(names(s, publisher))
	})
}
