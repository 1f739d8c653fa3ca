package schedule

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// maxAccounts is how many peers are remembered, besides those that a reader is using.
	maxAccounts = 8192

	// A peer's window is how many blocks it may owe. It opens with the first that it sends,
	// grows by one with each, and halves with each fault.
	minWindow   = 4
	firstWindow = 64
	maxWindow   = 512
	// backlog is how much work a peer is given beyond two round trips. More would only keep
	// blocks from other peers, and a newcomer waiting behind a crowd.
	backlog = 150 * time.Millisecond

	// guessedRoundTrip is that of a peer which has never answered.
	guessedRoundTrip = 50 * time.Millisecond
	minPace          = 500 * time.Microsecond
	// paceLifetime is how long a pace is believed without a request to confirm it.
	paceLifetime = 10 * time.Second
	// slack allows for a busy machine before anything counts as late.
	slack = 50 * time.Millisecond

	// After a fault, others are preferred to a peer for a time that doubles with each. It is
	// forgiven once it has been without fault for forgiveness times as long.
	firstDoubt  = 250 * time.Millisecond
	maxDoubt    = 10 * time.Minute
	forgiveness = 8

	// A peer that cannot be reached is left alone for a time that doubles.
	firstRest = 100 * time.Millisecond
	maxRest   = 4 * time.Second
)

// An account is what the node knows of a peer. It outlasts readers and connections, so a
// liar is paid for once.
type account struct {
	id        peer.ID
	connected bool
	// readers counts those that have it as a source.
	readers  int
	lastUsed time.Time

	asks map[cid.Cid]*ask
	// requests are those of the asks that are for a block itself, oldest first.
	requests []*ask
	// filed counts the asks that stand in the peer's list of our wants.
	filed int

	delivered, withheld int
	// owing counts the asks that it is charged with and may still meet.
	owing  int
	window int
	// roundTrip is zero until it has answered. Pace is the time that it takes for each block.
	roundTrip, pace time.Duration
	// worst is how long its recent requests have taken, at most.
	worst                time.Duration
	lastAsked, lastBlock time.Time

	doubt, rest           time.Duration
	doubtUntil, restUntil time.Time
	// expiries counts how often requests have expired since its last block.
	expiries int
}

// A rank orders peers, the best first.
type rank int

const (
	trusted  rank = iota // it has sent blocks, and is late with none
	untested             // it has sent none, and has had no chance to fail
	doubted
)

func (s *Scheduler) rankOf(a *account) rank {
	switch {
	case !s.reached(a.doubtUntil), s.behind(a, slack+a.latency()):
		return doubted
	case a.proven():
		return trusted
	}
	return untested
}

// behind reports whether a peer's oldest request is overdue by a margin.
func (s *Scheduler) behind(a *account, margin time.Duration) bool {
	return len(a.requests) > 0 && s.reached(a.requests[0].due.Add(margin))
}

// stale reports whether a peer has been passed over for so long that it may have changed.
func (s *Scheduler) stale(a *account) bool { return s.now.Sub(a.lastAsked) >= paceLifetime }

// usual returns how long a peer's requests have lately taken. If that is the fault of our own
// link, it would be no quicker when idle, and a duplicate would make it worse.
func (s *Scheduler) usual(a *account) time.Duration {
	if s.now.Sub(a.lastBlock) > paceLifetime+2*a.worst {
		return 0
	}
	return a.worst
}

func (a *account) proven() bool { return a.delivered > 0 }

func (a *account) latency() time.Duration { return cmp.Or(a.roundTrip, guessedRoundTrip) }

// expected returns how long the peer would take for one more block.
func (a *account) expected() time.Duration {
	return a.latency() + time.Duration(len(a.requests)+1)*max(a.pace, minPace)
}

func (a *account) hasRoom() bool {
	return len(a.requests) < minWindow || len(a.requests) < a.window && a.expected() <= 2*a.latency()+backlog
}

// timeAnswer learns from the time that an answer has taken. That is a round trip at least,
// and hardly more if the peer had nothing else to do.
func (a *account) timeAnswer(took time.Duration, idle bool) {
	took = max(took, time.Microsecond)
	if a.roundTrip == 0 || took < a.roundTrip {
		a.roundTrip = took
	} else if idle {
		a.roundTrip += (took - a.roundTrip) / 8
	}
}

// timeBlock learns from a request that has been met, and moves the times at which the later
// ones are due. Those that the peer has passed over keep theirs.
func (a *account) timeBlock(now time.Time, met *ask) {
	a.timeAnswer(now.Sub(met.since), met.idle)
	took := now.Sub(later(a.lastBlock, met.since.Add(a.roundTrip)))
	if a.proven() && met.since.Sub(a.lastBlock) >= paceLifetime {
		a.pace = max(0, took)
		a.worst = 0
	}
	a.pace += (max(0, took) - a.pace) / 4
	a.lastBlock = now
	place := slices.Index(a.requests, met)
	due := now
	for _, next := range a.requests[place+1:] {
		due = later(due, next.since.Add(a.roundTrip)).Add(a.pace)
		next.due = due
	}
}

// credit notes a block that the peer was asked for, and has sent.
func (a *account) credit() {
	if !a.proven() {
		a.window = firstWindow
	}
	a.delivered++
	a.window = min(a.window+1, maxWindow)
	a.expiries = 0
	a.rest = 0
}

// fault has others preferred to a peer. All that it misses while that lasts is one fault.
func (a *account) fault(now time.Time) {
	if now.Before(a.doubtUntil) {
		return
	}
	if now.Sub(a.doubtUntil) > forgiveness*a.doubt+requestTimeout {
		a.doubt = 0
	}
	a.doubt = min(max(2*a.doubt, firstDoubt), maxDoubt)
	a.doubtUntil = now.Add(a.doubt)
	a.window /= 2
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// accountOf returns a peer's account, which it opens if need be.
func (s *Scheduler) accountOf(id peer.ID) *account {
	a := s.accounts[id]
	if a == nil {
		s.forgetAccounts()
		a = &account{id: id, asks: map[cid.Cid]*ask{}}
		s.accounts[id] = a
	}
	a.lastUsed = s.now
	return a
}

// forgetAccounts makes room for a while, so that the sorting is rare.
func (s *Scheduler) forgetAccounts() {
	if len(s.accounts) < max(maxAccounts, s.sweepAt) {
		return
	}
	idle := slices.DeleteFunc(slices.Collect(maps.Values(s.accounts)), func(a *account) bool {
		return a.readers > 0 || len(a.asks) > 0
	})
	slices.SortFunc(idle, func(a, b *account) int { return a.lastUsed.Compare(b.lastUsed) })
	for _, a := range idle[:min(len(idle), maxAccounts/4)] {
		delete(s.accounts, a.id)
	}
	s.sweepAt = len(s.accounts) + maxAccounts/4
}

func (s *Scheduler) hasSent(id peer.ID) bool {
	a := s.accounts[id]
	return a != nil && a.proven()
}
