package room

import (
	"cmp"
	"context"
	"slices"
	"time"
)

type waiter[Owner comparable] struct {
	owner Owner
	evict func()
	seat  chan *Seat
}

// Wait is [Room.Enter] that waits for a seat, and returns nil if ctx ends first. The owner
// with the fewest seats is served first, and equals take turns. Callers bound how many wait.
func (r *Room[Owner]) Wait(ctx context.Context, owner Owner, evict func()) *Seat {
	w := &waiter[Owner]{owner, evict, make(chan *Seat, 1)}
	r.mu.Lock()
	r.queue = append(r.queue, w)
	r.mu.Unlock()
	r.admit()
	select {
	case s := <-w.seat:
		return s
	case <-ctx.Done():
	}
	r.mu.Lock()
	r.queue = slices.DeleteFunc(r.queue, func(other *waiter[Owner]) bool { return other == w })
	r.mu.Unlock()
	if len(w.seat) > 0 {
		(<-w.seat).Leave()
	}
	return nil
}

// admit seats as many waiters as it can.
func (r *Room[Owner]) admit() {
	r.mu.Lock()
	var losers []*Seat
	for len(r.queue) > 0 {
		w := slices.MinFunc(r.queue, func(a, b *waiter[Owner]) int { return cmp.Compare(r.held[a.owner], r.held[b.owner]) })
		s, loser := r.take(w.owner, w.evict)
		if s == nil {
			r.setAlarm()
			break
		}
		if loser != nil {
			losers = append(losers, loser)
		}
		w.seat <- s
		r.dequeue(w)
	}
	r.mu.Unlock()
	for _, loser := range losers {
		loser.evict()
	}
}

// dequeue sends the owner's other waiters to the back. It needs r.mu held.
func (r *Room[Owner]) dequeue(served *waiter[Owner]) {
	var others, own []*waiter[Owner]
	for _, w := range r.queue {
		if w.owner != served.owner {
			others = append(others, w)
		} else if w != served {
			own = append(own, w)
		}
	}
	r.queue = slices.Concat(others, own)
}

// setAlarm needs r.mu held.
func (r *Room[Owner]) setAlarm() {
	next := r.Patience
	for s := range r.seats {
		if left := r.Patience - s.untouched(); left > 0 {
			next = min(next, left)
		}
	}
	if r.alarm != nil {
		r.alarm.Stop()
	}
	if next > 0 {
		r.alarm = time.AfterFunc(next, r.admit)
	}
}
