// Package room shares out something scarce, so that it is not first come, first kept.
//
// While there are seats, anyone may have any number. When there are none, a newcomer takes
// one from an owner who has at least as many: an idle one if there is any, and else one of
// an owner who has two more. The owner with the most loses first, its idlest seat.
package room

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Room is safe for concurrent use. Set its fields before that.
type Room[Owner comparable] struct {
	Size int
	// Patience is how long a seat may go untouched before it is idle.
	Patience time.Duration
	// Floor is how many seats an owner keeps for as long as none is idle, against those who have one.
	Floor int

	mu    sync.Mutex
	seats map[*Seat]Owner
	held  map[Owner]int
	queue []*waiter[Owner]
	alarm *time.Timer // admits waiters when the next seat falls idle
}

// A Seat is safe for concurrent use.
type Seat struct {
	touched      atomic.Int64
	evict, leave func()
}

// epoch makes times monotonic numbers.
var epoch = time.Now()

// Touch notes that the seat is in use.
func (s *Seat) Touch() { s.touched.Store(int64(time.Since(epoch))) }

func (s *Seat) untouched() time.Duration {
	return time.Since(epoch) - time.Duration(s.touched.Load())
}

// Leave gives the seat up, unless it is gone already.
func (s *Seat) Leave() { s.leave() }

// Enter returns a seat, or nil. If the seat is later taken away, evict is called, and must
// not block.
func (r *Room[Owner]) Enter(owner Owner, evict func()) *Seat {
	r.mu.Lock()
	s, loser := r.take(owner, evict)
	r.mu.Unlock()
	if loser != nil {
		loser.evict()
	}
	return s
}

// take needs r.mu held. The caller evicts the loser, if there is one.
func (r *Room[Owner]) take(owner Owner, evict func()) (s, loser *Seat) {
	if r.seats == nil {
		r.seats, r.held = map[*Seat]Owner{}, map[Owner]int{}
	}
	if len(r.seats) >= r.Size {
		loser = r.loser(r.held[owner])
		if loser == nil {
			return nil, nil
		}
		r.remove(loser)
	}
	s = &Seat{evict: evict}
	s.leave = func() {
		r.mu.Lock()
		r.remove(s)
		r.mu.Unlock()
		r.admit()
	}
	s.Touch()
	r.seats[s] = owner
	r.held[owner]++
	return s, loser
}

// loser returns the seat that goes to an owner who has so many, or nil.
func (r *Room[Owner]) loser(has int) (loser *Seat) {
	var most int
	var oldest int64
	for s, owner := range r.seats {
		held, touched := r.held[owner], s.touched.Load()
		idle := s.untouched() >= r.Patience
		yields := idle && held >= has || held >= has+2 && (held > r.Floor || has == 0)
		if yields && (held > most || held == most && touched < oldest) {
			loser, most, oldest = s, held, touched
		}
	}
	return loser
}

func (r *Room[Owner]) remove(s *Seat) {
	if owner, seated := r.seats[s]; seated {
		delete(r.seats, s)
		r.held[owner]--
		if r.held[owner] == 0 {
			delete(r.held, owner)
		}
	}
}

// Len returns how many seats are taken.
func (r *Room[Owner]) Len() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.seats)
}
