package catalogue

import (
	"cmp"
	"math/bits"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps a catalogue true and small. A run that has lost blocks, or is small among many, is
// replaced by new ones. Only once those have reached their owners does a lease end it.

const (
	// reviewDelay lets removals bunch, and reviewRest is the least time from one pass over the runs that
	// have lost blocks to the next. A long garbage collection takes from the same runs again and again.
	reviewDelay = 2 * time.Second
	reviewRest  = 30 * time.Second
	// expiryReviews is how often in a lifetime, at most, a run is searched for blocks that have expired.
	expiryReviews = 8

	// Runs of under smallRun blocks are merged once mergeWidth of them have a similar size, and at most every
	// mergeRest unless there are manySmall. So a block is sent again three times at most, and mostly never.
	smallRun   = 1 << 12
	mergeWidth = 16
	mergeRest  = 10 * time.Minute
	manySmall  = 512
	// Beyond manyRuns, the smallest are merged whatever their size.
	manyRuns = maxRuns / 4

	// maxReplaced is how many runs with heirs may await their lease. It keeps upkeep to the owners' pace.
	maxReplaced = 16
	// A replaced run ends when every owner that answers has its heirs, after shortWait if most have, and
	// after longWait if some have.
	shortWait = 15 * time.Second
	longWait  = time.Minute
	leaseRest = 2 * time.Second

	// soon is how often upkeep looks at what waits for the owners.
	soon = time.Second
)

// chores is what a publisher remembers of its upkeep.
type chores struct {
	// pass is when the last pass began. It takes the runs that were due by then.
	pass     time.Time
	mergedAt time.Time
	leasedAt time.Time
}

// nextReview returns when to review a run in which the first and the last block expire at given times.
func (p *Publisher) nextReview(first, last int64) int64 {
	return min(last, max(first, p.notary.member.Now().Add(p.lifetime/expiryReviews).UnixMilli()))
}

// Upkeep does one piece of work, and returns how long it is until the next. It is also due soon
// after anything else has happened to the publisher. It waits for [Publisher.See].
func (p *Publisher) Upkeep() (wait time.Duration, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.notary.member.Now()
	if p.empty() || p.owners == nil {
		return idle, nil
	}
	wait = p.untilLease(now)
	if wait <= 0 {
		return 0, p.signLease(nil)
	}
	if i := slices.IndexFunc(p.runs, func(r *run) bool { return r.Phase == stored.Run_LIVE && p.ahead(r.Statement) }); i >= 0 {
		return 0, p.replace(p.runs[i : i+1 : i+1])
	}
	if p.countSome(countsForUpkeep) {
		wait = soon
	}
	if err := p.saveCensus(); err != nil {
		return soon, err
	}
	var ending []*run
	waiting := 0
	for _, r := range p.runs {
		switch {
		case r.Phase == stored.Run_LIVE:
		case r.Phase == stored.Run_REPLACED:
			wait, waiting = soon, waiting+min(len(r.heirs), 1)
			if p.mayEnd(r, now) {
				ending = append(ending, r)
			}
		case r.tickets == 0:
			return 0, p.erase(r)
		}
	}
	if len(ending) > 0 && now.Sub(p.leasedAt).Abs() >= leaseRest {
		return 0, p.signLease(ending)
	}
	if waiting >= maxReplaced {
		return soon, nil
	}
	due, untilDue := p.dueRuns(now)
	if len(due) > 0 {
		return 0, p.replace(due)
	}
	alike, untilMerge := p.mergeable(now)
	if len(alike) > 1 {
		return 0, p.replace(alike)
	}
	return min(wait, untilDue, untilMerge), nil
}

// untilLease returns how long it is until a lease is needed that renews and ends nothing new.
func (p *Publisher) untilLease(now time.Time) time.Duration {
	switch {
	case p.reopened: // the owners may have a later lease than ours, if this is a backup
		return 0
	case p.lease != nil && p.ahead(p.lease.Statement):
		return 0
	case p.lease != nil && p.lease.Number < p.head.SetBackFrom:
		// Our clock has been set back. It may have been right before, and only a later lease then counts.
		return min(idle, time.UnixMicro(int64(p.head.SetBackFrom)+1).Sub(now))
	}
	return idle
}

// ahead reports whether a statement is from before our clock was set back. Owners take it only if that was wrong.
func (p *Publisher) ahead(s *pb.Statement) bool {
	return s.Number > uint64(p.notary.member.Now().Add(records.OwnerSlack).UnixMicro())
}

func (p *Publisher) mayEnd(r *run, now time.Time) bool {
	return !slices.ContainsFunc(r.heirs, func(heir *run) bool {
		if heir.Phase == stored.Run_ENDED {
			return false
		}
		c := p.censusOf(heir)
		if c.Missing == c.Blocks && !p.refusedForRoom(heir) { // we may be cut off, and then a lease would reach nobody either
			r.since = now
		}
		age := now.Sub(r.since).Abs()
		if c.Missing > c.NoRoom {
			return age < longWait+shortWait || p.underWay(heir) // which gives each owner that has failed another try
		}
		return p.underWay(heir) && (age < shortWait || age < longWait && c.Scarce > 0)
	})
}

func (p *Publisher) live() []*run {
	return slices.DeleteFunc(slices.Clone(p.runs), func(r *run) bool { return r.Phase != stored.Run_LIVE })
}

// dueRuns returns the next runs to review, or else how long it is until there are some.
func (p *Publisher) dueRuns(now time.Time) (due []*run, wait time.Duration) {
	runs := p.live()
	if len(runs) == 0 {
		return nil, idle
	}
	first := time.UnixMilli(slices.MinFunc(runs, func(a, b *run) int { return cmp.Compare(a.Due, b.Due) }).Due)
	if first.After(p.pass) || p.pass.After(now) {
		wait = max(first.Sub(now), reviewRest-now.Sub(p.pass).Abs())
		if wait > 0 {
			return nil, wait
		}
		p.pass = now
	}
	return oneRun(slices.DeleteFunc(runs, func(r *run) bool { return r.Due > p.pass.UnixMilli() })), 0
}

// oneRun returns the first of some runs, and further ones of its kind while all fit into one.
func oneRun(runs []*run) (fit []*run) {
	var blocks uint32
	for _, r := range runs {
		if r.Statement.First == runs[0].Statement.First && blocks+r.Statement.Count <= MaxRun {
			fit, blocks = append(fit, r), blocks+r.Statement.Count
		}
	}
	return fit
}

// mergeable returns the next runs to merge, or else how long it is until there may be some.
func (p *Publisher) mergeable(now time.Time) (alike []*run, wait time.Duration) {
	type class struct {
		first  bool
		digits int // of the size, to the base of mergeWidth
	}
	runs := p.live()
	slices.SortStableFunc(runs, func(a, b *run) int { return cmp.Compare(a.Statement.Count, b.Statement.Count) })
	classes, small, cramped := map[class][]*run{}, 0, false
	for _, r := range runs {
		// To merge what has no room with what has would lose both.
		if r.Statement.Count >= smallRun || r.NoRoom > 0 && !r.Statement.First {
			continue
		}
		c := class{r.Statement.First, (bits.Len32(r.Statement.Count) + 3) / 4}
		classes[c] = append(classes[c], r)
		if len(classes[c]) >= max(mergeWidth, len(alike)) {
			alike = classes[c]
		}
		small, cramped = small+1, cramped || r.NoRoom > 0
	}
	wait = mergeRest - now.Sub(p.mergedAt).Abs()
	switch {
	case len(alike) > 0 && (wait <= 0 || cramped || small >= manySmall):
		p.mergedAt = now
		return oneRun(alike), soon
	case len(runs) > manyRuns:
		return oneRun(slices.DeleteFunc(runs, func(r *run) bool { return r.Statement.First && r.Statement.Count < smallRun })), mergeRest
	case len(alike) > 0:
		return nil, wait
	}
	return nil, idle
}

// replace makes new runs of the blocks of some that are still wanted. Together they have at most MaxRun.
func (p *Publisher) replace(old []*run) error {
	c := p.change()
	var kept []wanted
	for _, r := range old {
		more, err := c.sift(r)
		if err != nil {
			return err
		}
		kept = append(kept, more...)
	}
	// Roots stay among the other blocks while those have room, or each file would be sent twice.
	divide := slices.ContainsFunc(old, func(r *run) bool { return r.HasRoots && p.censusOf(r).cramped })
	unchanged := 0
	for _, r := range old {
		unchanged += int(r.Statement.Count)
	}
	if unchanged == len(kept) && !divide && !p.ahead(old[0].Statement) && old[0].Due <= p.pass.UnixMilli() {
		first := slices.MinFunc(kept, func(a, b wanted) int { return cmp.Compare(a.until, b.until) })
		for _, r := range old {
			c.draft(r).Due = p.nextReview(first.until, r.Until)
		}
		return c.commit()
	}
	slices.SortFunc(kept, func(a, b wanted) int { return compareFingerprints(a.block, b.block) })
	var err error
	if divide {
		_, err = c.seal(kept)
	} else {
		err = c.sealAs(kept, old[0].Statement.First)
	}
	if err != nil {
		return err
	}
	for _, r := range old {
		c.enter(r, stored.Run_REPLACED)
		r.heirs = nil
		for _, s := range c.sealed {
			r.heirs = append(r.heirs, s.run)
			if s.elder == nil || r.Missing > 0 {
				s.elder = r
			}
		}
	}
	return c.commit()
}

// sift returns the blocks that are still wanted of a run, and forgets the others.
func (c *change) sift(r *run) (kept []wanted, err error) {
	p := c.publisher
	blocks, err := p.db.read(r.mark, everywhere)
	if err != nil {
		return nil, err
	}
	wishes, err := p.wishesFor(blocks)
	now := p.notary.now()
	for _, w := range wishes {
		switch {
		case w.run != r.mark.run:
		case w.until > now && r.Phase == stored.Run_LIVE:
			kept = append(kept, w)
		default:
			c.batch.Delete(ownBlocks.key(w.block[:]))
		}
	}
	return kept, err
}

// erase deletes a run that has ended.
func (p *Publisher) erase(r *run) error {
	c := p.change()
	if _, err := c.sift(r); err != nil {
		return err
	}
	if err := p.db.unshelve(&c.batch, r.mark, nil); err != nil {
		return err
	}
	c.batch.Delete(ownRuns.key(varint(r.mark.run)))
	if err := p.db.Write(&c.batch); err != nil {
		return err
	}
	for _, heir := range r.heirs {
		heir.elder = nil
	}
	p.runs = slices.DeleteFunc(p.runs, func(other *run) bool { return other == r })
	delete(p.numbered, r.mark.run)
	return nil
}

// saveCensus keeps the counts that a restart would not have until the owners have answered. A run
// with roots that finds no room is reviewed.
func (p *Publisher) saveCensus() error {
	c := p.change()
	for _, r := range p.live() {
		census := r.census
		if int64(census.Missing) != r.Missing || int64(census.NoRoom) != r.NoRoom {
			c.draft(r).Missing, c.draft(r).NoRoom = int64(census.Missing), int64(census.NoRoom)
		}
		if r.HasRoots && census.cramped && r.Due > p.notary.now()+reviewDelay.Milliseconds() {
			c.review(r)
		}
	}
	if len(c.drafts) == 0 {
		return nil
	}
	if err := c.commit(); err != nil {
		return err
	}
	return p.db.Sync()
}
