package blocks

import (
	"slices"
	"sync"
	"time"
)

// backlogMemory is how long a slow block is remembered.
const backlogMemory = 2 * searchTimeout

// A backlog is how long the slowest of a relay's recent blocks has taken. An exchange does not
// say whether a block is missing or in a provider's queue, but in a queue others are late too.
// It is safe for concurrent use.
type backlog struct {
	mu sync.Mutex
	// slowest has the latest blocks that no later one has been slower than, oldest first.
	slowest []lateBlock
}

type lateBlock struct {
	came time.Time
	took time.Duration
}

// note takes whole seconds only, which keeps slowest short.
func (b *backlog) note(took time.Duration) {
	took = took.Truncate(time.Second)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.slowest = slices.DeleteFunc(b.slowest, func(l lateBlock) bool { return l.took <= took || time.Since(l.came) > backlogMemory })
	b.slowest = append(b.slowest, lateBlock{time.Now(), took})
}

// explains reports whether a recent block has taken at least half as long as a batch has waited.
func (b *backlog) explains(waited time.Duration) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.ContainsFunc(b.slowest, func(l lateBlock) bool { return 2*l.took >= waited && time.Since(l.came) <= backlogMemory })
}
