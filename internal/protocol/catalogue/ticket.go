package catalogue

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
)

// patience is how long an owner is waited for once every block has a holder. Those who have given
// their receipts may all be liars, and the caller may stop as soon as we return.
const patience = 5 * time.Second

// A Ticket follows the blocks of one [Publisher.Provide] to their owners.
type Ticket struct {
	publisher *Publisher
	began     time.Time
	blocks    map[*run]list
	// fresh are the runs that were made for it, and lease is the number of the one that was, if any.
	fresh []*run
	lease uint64
	// visits is how many the publisher had made when it began.
	visits uint64
}

func (t *Ticket) add(r *run, blocks list) {
	if t.blocks[r] == nil {
		r.tickets++
		t.blocks[r] = blocks
		return
	}
	all := make([]Fingerprint, 0, t.blocks[r].len()+blocks.len())
	for f := range slices.Chunk(slices.Concat(t.blocks[r], blocks), fingerprintSize) {
		all = append(all, Fingerprint(f))
	}
	slices.SortFunc(all, compareFingerprints)
	t.blocks[r] = listOf(slices.Compact(all))
}

// awaits reports whether an owner has yet to be sent something of the ticket's.
func (t *Ticket) awaits(o *owner) bool {
	if o.lease < t.lease || o.contact != t.publisher.contact && o.answered {
		return true
	}
	for r, d := range o.debts {
		if t.blocks[r] != nil && !d.full && r.Phase != stored.Run_ENDED {
			return true
		}
	}
	return false
}

// hurry has a ticket's owners tried at once, also those that have failed before. It needs p.mu held.
func (p *Publisher) hurry(t *Ticket) {
	now := p.notary.member.Now()
	t.began, t.visits = now, p.visits
	p.greet(now)
	for _, o := range p.owners {
		if t.awaits(o) {
			o.due, o.hurried = time.Time{}, true
		}
	}
	for r := range t.blocks {
		if len(p.blind) > 0 {
			p.doubt(r.extent.onRing().intersect(p.blind))
		}
	}
}

// Over reports whether there is no more to wait for. If there is, it returns for how long that
// stays so unless something happens to the publisher.
//
// An owner that has failed or kept us waiting before is not waited for, unless a block has no holder.
func (t *Ticket) Over() (over bool, wait time.Duration) {
	p := t.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.notary.member.Now()
	left := patience - now.Sub(t.began).Abs()
	open := len(p.doubts) > 0 || p.reopened
	if open && left > 0 {
		return false, left
	}
	for _, o := range p.owners {
		tried := o.failures > 0 && o.failedVisit > t.visits
		if tried || !t.awaits(o) {
			continue
		}
		open, wait = true, left
		if o.busy {
			wait = min(wait, patience-now.Sub(o.visited))
		}
		if wait > 0 && o.failures == 0 && !o.slow {
			return false, wait
		}
	}
	missing := false
	if open {
		t.tally(func(_ list, r Receipts) { missing = missing || r.Held == 0 })
	}
	return !missing, idle
}

func (t *Ticket) tally(visit func(list, Receipts)) {
	for r, blocks := range t.blocks {
		t.publisher.tally(r, blocks, t.lease, visit)
	}
}

// An Outcome is what has come of some blocks so far.
type Outcome struct {
	Receipts
	// NoRoom says that none holds them, since most owners of a place have no room.
	NoRoom bool
	blocks list
}

// Len returns how many blocks it is about.
func (o Outcome) Len() int { return o.blocks.len() }

// Block returns the i-th of them.
func (o Outcome) Block(i int) Fingerprint { return o.blocks.at(i) }

// Outcomes tell of each of the ticket's blocks once.
func (t *Ticket) Outcomes() (outcomes []Outcome) {
	p := t.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	t.tally(func(alike list, r Receipts) {
		outcomes = append(outcomes, Outcome{r, r.Held == 0 && p.noRoom(r), alike})
	})
	return outcomes
}

// Abandon ends the runs that were made for the ticket and that no owner has taken or has had
// no room for. The caller is told that they have failed, and may no longer want them known.
func (t *Ticket) Abandon() error {
	p := t.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	failed := slices.DeleteFunc(slices.Clone(t.fresh), func(r *run) bool {
		c := p.censusOf(r)
		return r.Phase != stored.Run_LIVE || r.tickets > 1 || c.Missing < c.Blocks || c.NoRoom > 0
	})
	if len(failed) == 0 {
		return nil
	}
	return p.signLease(failed)
}

// Close ends the ticket. Its blocks are still taken to the owners that lack them.
func (t *Ticket) Close() {
	p := t.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	for r := range t.blocks {
		r.tickets--
		if r.Phase == stored.Run_ENDED {
			p.forgive(r)
		}
	}
	t.blocks = nil
}
