package relay

import (
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon/internal/room"
)

// circuitsPerLink is how many circuits we pass on to one relay. With our own, they fit in its circuitsPerPeer.
const circuitsPerLink = 60

// links shares the way to each next relay among the previous hops. The next relay could
// not: to it they all come from us.
type links struct {
	mu    sync.Mutex
	rooms map[peer.ID]*room.Room[peer.ID]
}

func (l *links) enter(from, to peer.ID, evict func()) *room.Seat {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.rooms == nil {
		l.rooms = map[peer.ID]*room.Room[peer.ID]{}
	}
	if l.rooms[to] == nil {
		l.rooms[to] = &room.Room[peer.ID]{Size: circuitsPerLink, Patience: circuitPatience}
	}
	return l.rooms[to].Enter(from, evict)
}

func (l *links) leave(to peer.ID, seat *room.Seat) {
	l.mu.Lock()
	defer l.mu.Unlock()
	seat.Leave()
	if l.rooms[to] != nil && l.rooms[to].Len() == 0 {
		delete(l.rooms, to)
	}
}
