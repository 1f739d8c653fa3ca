package relays

import (
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
)

// This file decides when a relay that we cannot reach may be taken for gone. Attackers who cut us
// off from the others can report them all, and we cannot tell that from an outage. A dead relay on
// the ring costs time, but a ring of attackers costs anonymity. So few are dropped at once, and
// none once most have stopped checking in.

const (
	// dropTerm outlasts the time that it takes to see that relays no longer check in.
	dropTerm = registry.Lately + 5*recount
	recount  = time.Minute
)

// allowance is how many relays may be dropped in a term: an eighth, rounded up. In a small ring it
// is three, or a quarter if that is fewer.
func allowance(ring int) int { return max((ring+7)/8, min(3, (ring+3)/4)) }

// silence is the account of the relays that have been dropped on others' word. It is safe for concurrent use.
type silence struct {
	mu      sync.Mutex
	dropped map[peer.ID]time.Time // in the last term, and not back since

	counted     time.Time
	ring, heard int // with the dropped ones in ring
}

// counts reports whether a relay may be dropped for its silence, and notes it if so.
func (s *silence) counts(tx *storage.Tx, id peer.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.dropped, func(_ peer.ID, at time.Time) bool { return time.Since(at) > dropTerm })
	if _, ok := s.dropped[id]; ok {
		return true
	}
	if time.Since(s.counted) > recount {
		s.count(tx)
	}
	if 2*s.heard <= s.ring || len(s.dropped) >= allowance(s.ring) {
		return false
	}
	if s.dropped == nil {
		s.dropped = map[peer.ID]time.Time{}
	}
	s.dropped[id] = time.Now()
	return true
}

func (s *silence) count(tx *storage.Tx) {
	s.counted, s.ring, s.heard = time.Now(), len(s.dropped), 0
	for key := range tx.Around(storage.RelaysBucket, "") {
		relay, _ := relayAt(tx, key)
		var presence pb.Presence
		tx.Get(storage.PresencesBucket, string(relay.Peer), &presence)
		s.ring++
		if time.Since(time.UnixMilli(presence.Seen)) < registry.Lately {
			s.heard++
		}
	}
}

// forget notes that a relay is back.
func (s *silence) forget(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.dropped, id)
}
