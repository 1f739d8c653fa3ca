package limit

import (
	"context"
	"slices"
	"sync"
	"time"
)

// An address with more than one in so many of a lobby's calls is a crowd.
const crowd = 8

// A Lobby bounds the calls in progress of those who have not shown who they are. It makes
// room and does not refuse, or silent callers could keep all others out.
type Lobby[Address comparable] struct {
	Size int
	// Lingering, if not zero, is the age from which the oldest call goes first, unless one address is a
	// crowd. Otherwise those with one call from each of many addresses need only two more from a
	// caller's own to push it out.
	Lingering time.Duration

	mu      sync.Mutex
	callers []*visitor[Address] // oldest first
	from    map[Address]int
}

type visitor[Address comparable] struct {
	address Address
	since   time.Time
	end     context.CancelFunc
}

// Enter returns what to call on leaving, which may be more than once. If the lobby is
// full, it ends the oldest call from the address that has the most, or one that lingers.
func (l *Lobby[Address]) Enter(address Address, end context.CancelFunc) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.from == nil {
		l.from = map[Address]int{}
	}
	if len(l.callers) == l.Size {
		out := l.firstToGo()
		out.end()
		l.remove(out)
	}
	v := &visitor[Address]{address, time.Now(), end}
	l.callers = append(l.callers, v)
	l.from[address]++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.remove(v)
	}
}

func (l *Lobby[Address]) firstToGo() *visitor[Address] {
	oldest := l.callers[0]
	busiest := slices.MaxFunc(l.callers, func(a, b *visitor[Address]) int { return l.from[a.address] - l.from[b.address] })
	if l.Lingering > 0 && time.Since(oldest.since) > l.Lingering && crowd*l.from[busiest.address] <= l.Size {
		return oldest
	}
	return busiest
}

func (l *Lobby[Address]) remove(v *visitor[Address]) {
	if i := slices.Index(l.callers, v); i >= 0 {
		l.callers = slices.Delete(l.callers, i, i+1)
		l.from[v.address]--
		if l.from[v.address] == 0 {
			delete(l.from, v.address)
		}
	}
}
