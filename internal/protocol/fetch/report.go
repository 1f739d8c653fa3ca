package fetch

import (
	"time"

	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch/schedule"
)

// Duplicates counts the blocks that have come while nobody wanted them.
type Duplicates struct{ Blocks, Bytes uint64 }

// Duplicates returns the count since the exchange started.
func (x *Exchange) Duplicates() Duplicates {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.duplicates
}

// Wantlist returns the blocks that the node wants for itself.
func (x *Exchange) Wantlist() []cid.Cid {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.schedule.Wantlist()
}

// Wanted reports whether a block is on the [Exchange.Wantlist].
func (x *Exchange) Wanted(c cid.Cid) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.schedule.Wanted(c)
}

// Sources is [schedule.Scheduler.Sources].
func (x *Exchange) Sources() []schedule.Source {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.schedule.Sources(time.Now())
}

// Holdups is [schedule.Scheduler.Holdups].
func (x *Exchange) Holdups() []schedule.Holdup {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.schedule.Holdups(time.Now())
}
