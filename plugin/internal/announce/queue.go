// Package announce keeps what a node announces in step with what its repo has.
//
// A [Queue] notes on disk each block that has come or gone, also while the node is offline. A key
// leaves it only once the router has taken it, so none is lost to a crash. Whether the block is then
// announced or withdrawn goes by what the repo has at that time, so the order of the notes does not matter.
//
// The queue stands in for both of Kubo's provider interfaces, without importing Kubo.
package announce

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

var log = logging.Logger("skipstone/announce")

// formatFolder has the lanes, and names the version of their format.
const formatFolder = "v1"

// A Queue is safe for concurrent use. Until it is started, it only collects.
type Queue struct {
	ds     datastore.Batching
	hidden func(multihash.Multihash) bool

	roots, blocks, removed *lane
	added                  chan struct{}

	// catalogued says that the router may have announcements, which a removal must end.
	catalogued atomic.Bool
	// watching says that new blocks come by [Queue.Watch].
	watching atomic.Bool
	// changing is shared by each write and removal of blocks, from its note until it is made.
	changing sync.RWMutex
	removals atomic.Uint64

	running atomic.Pointer[announcer] // of the last Start
	keys    atomic.Pointer[provider.KeyChanFunc]
}

var _ provider.System = (*Queue)(nil)

// Open returns the queue in a folder, for the repo with that datastore. It never takes a key that is hidden.
func Open(ctx context.Context, dir string, ds datastore.Batching, hidden func(multihash.Multihash) bool) (*Queue, error) {
	q := &Queue{ds: ds, hidden: hidden, added: make(chan struct{}, 1)}
	var errs [4]error
	q.roots, errs[0] = openLane(filepath.Join(dir, formatFolder, "roots"))
	q.blocks, errs[1] = openLane(filepath.Join(dir, formatFolder, "blocks"))
	q.removed, errs[2] = openLane(filepath.Join(dir, formatFolder, "removed"))
	var catalogued bool
	catalogued, errs[3] = ds.Has(ctx, cataloguedKey)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, fmt.Errorf("cannot open the queue of blocks to announce: %w", err)
	}
	q.catalogued.Store(catalogued)
	// Not fatal, or a full disk would keep `ipfs repo gc` from running.
	if err := q.upgrade(ctx); err != nil {
		log.Errorw("cannot move the queue of blocks to announce out of the datastore; the next start tries again", "err", err)
	}
	return q, nil
}

// add passes over hidden keys.
func (q *Queue) add(to *lane, keys ...multihash.Multihash) error {
	keys = slices.DeleteFunc(slices.Clone(keys), func(key multihash.Multihash) bool { return inline(key) || q.hidden(key) })
	if len(keys) == 0 {
		return nil
	}
	defer clock.Nudge(q.added)
	return to.append(keys...)
}

// StartProviding queues the keys that are not hidden. What is announced again is what the key
// provider lists.
func (q *Queue) StartProviding(force bool, keys ...multihash.Multihash) error {
	if !force && q.watching.Load() {
		return nil
	}
	return q.add(q.blocks, keys...)
}

// ProvideRoots queues the keys that are not hidden, to go before others where room runs out. A root
// ends an add or a pin, so it returns once all that is queued would outlast a power failure.
func (q *Queue) ProvideRoots(keys ...multihash.Multihash) error {
	return errors.Join(q.add(q.roots, keys...), q.flush())
}

// ProvideOnce queues keys. It refuses hidden ones.
func (q *Queue) ProvideOnce(keys ...multihash.Multihash) error {
	if slices.ContainsFunc(keys, q.hidden) {
		return unlisted.ErrUnlisted
	}
	return q.add(q.blocks, keys...)
}

// Provide is [Queue.ProvideOnce] for one block.
func (q *Queue) Provide(_ context.Context, c cid.Cid, _ bool) error { return q.ProvideOnce(c.Hash()) }

// RefreshSchedule has nothing to do.
func (*Queue) RefreshSchedule() error { return nil }

// Clear drops the keys that wait to be announced, and returns how many they were.
func (q *Queue) Clear() int {
	n, err := q.clear()
	if err != nil {
		log.Errorw("cannot clear the queue", "err", err)
	}
	return n
}

func (q *Queue) clear() (int, error) {
	roots, errRoots := q.roots.clear()
	blocks, errBlocks := q.blocks.clear()
	return roots + blocks, errors.Join(errRoots, errBlocks)
}

func (q *Queue) flush() error {
	return errors.Join(q.blocks.flush(), q.roots.flush(), q.removed.flush())
}

// Close stops announcing, and puts what waits on disk. The queue goes on collecting, and can be started again.
func (q *Queue) Close() error {
	if a := q.running.Load(); a != nil {
		a.work.Close()
	}
	return q.flush()
}
