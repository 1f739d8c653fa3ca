package authority

import (
	"context"
	"slices"
	"sync"

	"github.com/skipstone-net/skipstone/internal/protocol/admission"
)

const lobbySize = 256

// A lobby bounds the calls in progress of those who have not shown who they are. It makes
// room and does not refuse, or silent callers could keep out one with an invitation.
type lobby struct {
	mu      sync.Mutex
	callers []*visitor // oldest first
	from    map[admission.Address]int
}

type visitor struct {
	address admission.Address
	end     context.CancelFunc
}

// enter returns what to call on leaving, which may be more than once. If the lobby is
// full, it ends the oldest call from the address that has the most.
func (l *lobby) enter(address admission.Address, end context.CancelFunc) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.from == nil {
		l.from = map[admission.Address]int{}
	}
	if len(l.callers) == lobbySize {
		out := slices.MaxFunc(l.callers, func(a, b *visitor) int { return l.from[a.address] - l.from[b.address] })
		out.end()
		l.remove(out)
	}
	v := &visitor{address, end}
	l.callers = append(l.callers, v)
	l.from[address]++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.remove(v)
	}
}

func (l *lobby) remove(v *visitor) {
	if i := slices.Index(l.callers, v); i >= 0 {
		l.callers = slices.Delete(l.callers, i, i+1)
		if l.from[v.address]--; l.from[v.address] == 0 {
			delete(l.from, v.address)
		}
	}
}
