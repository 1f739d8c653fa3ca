package onion

import (
	"sync"
	"time"
)

// Replays remembers tags for at least as long as an onion is valid. A rate limit before
// it must bound its size. It is safe for concurrent use.
type Replays struct {
	mu       sync.Mutex
	new, old map[Tag]bool
	turned   time.Time
}

// First reports whether this is the first time.
func (r *Replays) First(tag Tag) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.turned) > 2*Lifetime {
		r.new, r.old, r.turned = map[Tag]bool{}, r.new, time.Now()
	}
	seen := r.new[tag] || r.old[tag]
	r.new[tag] = true
	return !seen
}
