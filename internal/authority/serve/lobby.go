package serve

import (
	"slices"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/admission"
)

const (
	// lingering is longer than most handshakes and calls take.
	lingering = 2 * time.Second
	// An address with more than one in so many of a lobby's seats is a crowd.
	crowd = 8
)

// A lobby bounds what strangers hold, and makes room as a limit.Lobby does, but that one who lingers
// goes before an address that is no crowd. Otherwise strangers who hold one seat at each of many
// addresses would need only two more at a caller's own to push it out. It is safe for concurrent use.
type lobby struct {
	size int

	mu       sync.Mutex
	visitors []*visitor // oldest first
	from     map[admission.Address]int
}

type visitor struct {
	address admission.Address
	since   time.Time
	end     func()
}

func newLobby(size int) *lobby { return &lobby{size: size, from: map[admission.Address]int{}} }

// enter returns what to call on leaving, which may be more than once. If the lobby is full, it ends another.
func (l *lobby) enter(address admission.Address, end func()) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.visitors) == l.size {
		out := l.firstToGo()
		out.end()
		l.remove(out)
	}
	v := &visitor{address, time.Now(), end}
	l.visitors = append(l.visitors, v)
	l.from[address]++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.remove(v)
	}
}

func (l *lobby) firstToGo() *visitor {
	oldest := l.visitors[0]
	busiest := slices.MaxFunc(l.visitors, func(a, b *visitor) int { return l.from[a.address] - l.from[b.address] })
	if crowd*l.from[busiest.address] <= l.size && time.Since(oldest.since) > lingering {
		return oldest
	}
	return busiest
}

func (l *lobby) remove(v *visitor) {
	i := slices.Index(l.visitors, v)
	if i < 0 {
		return
	}
	l.visitors = slices.Delete(l.visitors, i, i+1)
	l.from[v.address]--
	if l.from[v.address] == 0 {
		delete(l.from, v.address)
	}
}
