package schedule

import (
	"cmp"
	"slices"
	"time"
)

// This file chooses the peers that are asked for a block itself.

const (
	// maxQueue is how many of a reader's wants are looked at. The rest wait behind them.
	maxQueue = 512
	// Each round of requests for a block goes to widening times as many peers as the last.
	// Untested ones are waited for twice as long, up to maxDoublings times.
	widening     = 4
	maxDoublings = 3
)

// A line is a reader as one plan sees it.
type line struct {
	*Reader
	// queue has its needs, the awaited ones first.
	queue []*Need
	// ranked has its sources that can be asked, the best first.
	ranked []candidate
	// proven are those of them that have sent blocks, and open those with room for a request.
	proven, open []candidate
	// searching counts its searches for blocks that are still wanted.
	searching int
}

type candidate struct {
	*source
	rank rank
	// behind says that it is late with a request.
	behind bool
}

// lineOf returns nil if the reader wants nothing.
func (s *Scheduler) lineOf(r *Reader) *line {
	r.needs = slices.DeleteFunc(r.needs, func(n *Need) bool { return n.want == nil })
	if len(r.needs) == 0 {
		return nil
	}
	l := &line{Reader: r}
	for _, awaited := range []bool{true, false} {
		for _, n := range r.needs {
			if n.awaited == awaited && len(l.queue) < maxQueue {
				l.queue = append(l.queue, n)
			}
		}
	}
	for _, from := range r.sources {
		if s.reached(from.restUntil) {
			l.ranked = append(l.ranked, candidate{from, s.rankOf(from.account), s.behind(from.account, slack+from.latency())})
		}
	}
	slices.SortFunc(l.ranked, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.rank, b.rank), cmp.Compare(a.lot, b.lot))
	})
	for _, c := range l.ranked {
		if c.proven() {
			l.proven = append(l.proven, c)
		}
		if c.hasRoom() {
			l.open = append(l.open, c)
		}
	}
	for _, search := range s.searches {
		if s.wants[search.Cid] != nil && slices.Contains(search.readers, r) {
			l.searching++
		}
	}
	return l
}

// mayHave reports whether a peer has neither denied a block nor been sent a request for it.
func (w *want) mayHave(of *account) bool {
	state := w.stateAt(of)
	return state != lacks && state != requested
}

// next returns the best peer that can be sent a request for a want now. Trusted peers go by
// their speed, and others by lot, since a liar is quick to answer.
func (l *line) next(w *want) (best candidate, found bool) {
	for _, c := range l.open {
		if found && c.rank != trusted {
			break
		}
		// Those that have only been named are still being dialled, and all would send the first block.
		heard := c.answered || c.proven() || l.blocks > 0 || w.rounds == 0
		if c.behind && len(w.requests) > 0 { // it would not be sooner than those who have the request
			continue
		}
		if heard && c.hasRoom() && w.mayHave(c.account) && (!found || c.expected() < best.expected()) {
			best, found = c, true
		}
	}
	return best, found
}

// assign makes the requests for a want that are due.
func (s *Scheduler) assign(l *line, w *want) {
	c, found := l.next(w)
	if !found || s.worthWaiting(l, w, c) {
		return
	}
	for _, earlier := range w.requests {
		if s.holdsBack(earlier, c) {
			return
		}
	}
	// A peer that has sent blocks is likely to send a duplicate, and counts for more. A liar costs a few bytes.
	first, budget := c.rank, widened(w.rounds)
	w.rounds++
	for found && budget > 0 && (first != trusted || c.rank == trusted) {
		s.request(l.Reader, w, c.account)
		budget--
		if c.proven() {
			budget -= widening - 1
		}
		c, found = l.next(w)
	}
}

// widened returns how many peers are asked after so many rounds.
func widened(rounds int) int {
	count := 1
	for ; rounds > 0 && count < maxSources; rounds-- {
		count *= widening
	}
	return count
}

// patience is how long a want waits for others, when a peer could be asked instead.
func (c candidate) patience() time.Duration { return 2*c.expected() + slack }

// worthWaiting reports whether a want should wait until a better peer than c has room. It
// waits only briefly to spare a peer that is not trusted, since a better one may be slow.
func (s *Scheduler) worthWaiting(l *line, w *want, c candidate) bool {
	for _, busy := range l.proven {
		if busy.rank != trusted || !w.mayHave(busy.account) {
			continue
		}
		if c.expected() > busy.patience() && !s.stale(c.account) {
			return true
		}
		if c.rank != trusted && !s.reached(w.since.Add(busy.patience())) {
			return true
		}
	}
	return false
}

// holdsBack reports whether a request is reason enough not to ask c as well. It is until the
// peer is late by its own pace, unless that pace is much slower than c's.
func (s *Scheduler) holdsBack(a *ask, c candidate) bool {
	instead := max(c.expected(), s.usual(c.account))
	if c.rank == trusted && !a.of.proven() || a.due.Sub(s.now) > 2*instead+slack {
		return false
	}
	margin := slack + instead
	if !a.of.proven() { // its pace is unknown, and may be that of our own link
		margin <<= min(max(0, a.want.rounds-1), maxDoublings)
	}
	return !s.reached(a.due.Add(margin))
}
