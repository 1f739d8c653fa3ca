package blocks

import (
	"time"

	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// A reader cannot tell a last relay that trickles from a guard that does, or from a slow link
// or provider. So it blames nobody, and leaves only a relay that has fallen far behind a modest pace.
const (
	// grace is how far. A guard can cut a circuit unpunished after this long, so it gains no
	// draw by trickling that it does not have anyway.
	grace = pathing.Probation
	// The pace is perAnswer for each answer, and minRate bytes a second for its block.
	perAnswer = time.Second
	minRate   = 128 << 10
	// maxOvertaking is how many blocks a relay seeks at once. An answer that is further ahead
	// of the oldest debt earns nothing, or a relay could sit on one block by serving others.
	maxOvertaking = batchesPerCircuit * fetchSize
)

// debts are the answers that one relay owes, and how far it is behind with them.
type debts struct {
	owed   map[cid.Cid]debt
	count  int       // of all that there have been
	since  time.Time // when there last was none
	behind time.Duration
	// reckoned is the time up to which behind has been counted.
	reckoned time.Time
}

type debt struct {
	number int
	asked  time.Time
}

// add reports false if the answer is owed already.
func (d *debts) add(c cid.Cid) bool {
	if _, owed := d.owed[c]; owed {
		return false
	}
	d.reckon()
	d.count++
	d.owed[c] = debt{d.count, time.Now()}
	return true
}

// settle notes an answer of so many bytes, and returns how long it has taken, if it was owed.
func (d *debts) settle(c cid.Cid, size int) (took time.Duration, owed bool) {
	settled, owed := d.owed[c]
	if !owed {
		return 0, false
	}
	d.reckon()
	delete(d.owed, c)
	oldest := settled.number
	for _, other := range d.owed {
		oldest = min(oldest, other.number)
	}
	if settled.number-oldest < maxOvertaking {
		d.behind = max(0, d.behind-perAnswer-time.Duration(size)*time.Second/minRate)
	}
	return time.Since(settled.asked), true
}

// reckon brings behind and since up to date. Time counts only while an answer is owed.
func (d *debts) reckon() {
	now := time.Now()
	if len(d.owed) > 0 {
		d.behind += now.Sub(d.reckoned)
	} else {
		d.since = now
	}
	d.reckoned = now
}
