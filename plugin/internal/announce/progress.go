package announce

import (
	"cmp"
	"time"
)

// burstGap is the quiet time that ends a burst.
const burstGap = 2 * maxWait

// A burst is the queued keys that have been announced since the last quiet time.
type burst struct {
	keys  int
	spent time.Duration // without the waits for more keys
	last  time.Time
}

func (b *burst) add(keys int, began time.Time) {
	if began.Sub(b.last) > burstGap {
		*b = burst{}
	}
	b.keys += keys
	b.spent += time.Since(began)
	b.last = time.Now()
}

// Progress says how far announcing has come.
type Progress struct {
	// Done counts the blocks that the running work has announced, and Left those that it is known to
	// have before it. A block that is queued twice counts twice.
	Done, Left int
	// Reprovide says that the work is to announce all blocks again.
	Reprovide bool
	// Ends is when those that are left will be done at the pace so far. It is zero if that cannot be told.
	Ends time.Time `json:",omitzero"`
	// Withdrawing counts the removed blocks that the router has yet to be told of.
	Withdrawing int
	// Err says why blocks are left, if an attempt has failed.
	Err error `json:"-"`
}

// Progress reads only counters. It includes the blocks that the router has taken, and no other owner yet.
func (q *Queue) Progress() Progress {
	p := Progress{Left: q.roots.len() + q.blocks.len(), Withdrawing: q.removed.len()}
	a := q.running.Load()
	if a == nil {
		return p
	}
	// The round is read before the router, as the lanes are, so that no block is missed on its way there.
	a.describe(&p)
	p.Left += a.Router.Announcements().Waiting
	if p.Left == 0 {
		p.Done = 0
	}
	if p.Left == 0 || p.Err != nil {
		p.Ends = time.Time{}
	}
	return p
}

func (a *announcer) describe(p *Progress) {
	a.mu.Lock()
	defer a.mu.Unlock()
	p.Err = a.drainErr
	var spent time.Duration
	switch r := a.round; {
	case r != nil:
		p.Reprovide, p.Done, p.Err = true, r.done, cmp.Or(p.Err, r.err)
		p.Left += max(1, r.expected-r.done)
		if r.expected > r.done {
			spent = time.Since(r.started)
		}
	case time.Since(a.burst.last) <= burstGap:
		p.Done, spent = a.burst.keys, a.burst.spent
	}
	if p.Done > 0 && spent > 0 {
		p.Ends = time.Now().Add(time.Duration(float64(spent) * float64(p.Left) / float64(p.Done))).UTC()
	}
}
