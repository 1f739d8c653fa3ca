package lots

import (
	"math/rand/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// Assigned counts, for each join group, the slots that have ever been given out. Group i holds the
// numbers from 2^(i-1) to 2^i-1.
type Assigned []uint64

// With counts one more slot.
func (a Assigned) With(slot cert.Key) Assigned {
	group := pathing.Group(slot)
	a = append(a, make([]uint64, max(0, group+1-len(a)))...)
	a[group]++
	return a
}

// Draw returns one of the free slots: the vacant ones, and those of the open group that have not been
// used. All are as likely, so that nobody can time a join to land beside a victim. The next group
// opens only when none is free, which keeps the ring even to within a factor of two.
func (a Assigned) Draw(random *rand.Rand, vacant []cert.Key, used func(cert.Key) bool) cert.Key {
	size := func(group int) uint64 { return max(1, uint64(1)<<group>>1) }
	group := 0
	for group < len(a) && a[group] >= size(group) {
		group++
	}
	var unused uint64
	if group < len(a) {
		unused = size(group) - a[group]
	}
	if len(vacant) > 0 {
		i := random.Uint64N(uint64(len(vacant)) + unused)
		if i < uint64(len(vacant)) {
			return vacant[i]
		}
	}
	for {
		slot := cert.SlotKey(uint64(1)<<group>>1 + random.Uint64N(size(group)))
		if !used(slot) {
			return slot
		}
	}
}
