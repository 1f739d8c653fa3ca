// Package announce is the durable queue of blocks to provide. A key leaves it only
// once an owner has stored its record, so none is lost to a crash, to being
// offline, or to silent owners.
//
// A [Queue] stands in for both of Kubo's provider interfaces, without importing Kubo.
package announce

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"sync"

	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

var log = logging.Logger("skipstone/announce")

const (
	// Each waiting multihash is a key under this prefix, in hex, with no value.
	queuePrefix = "/skipstone/v1/announce/queue"
	batchSize   = 1 << 15
)

// A Queue is safe for concurrent use. Until it is started, it only collects.
type Queue struct {
	ds     datastore.Batching
	hidden func(multihash.Multihash) bool
	added  chan struct{}
	copies copies

	mu       sync.Mutex
	work     *task.Group // of the last Start, or nil
	keys     provider.KeyChanFunc
	identity func() string
	stats    provider.ReproviderStats
	err      error
	noRoom   int
}

var _ provider.System = (*Queue)(nil)

// NewQueue returns the queue that ds holds. It never takes a key that is hidden.
func NewQueue(ds datastore.Batching, hidden func(multihash.Multihash) bool) *Queue {
	return &Queue{ds: ds, hidden: hidden, added: make(chan struct{}, 1)}
}

// ProvideOnce queues keys, and returns once they are on disk. It refuses hidden ones.
func (q *Queue) ProvideOnce(keys ...multihash.Multihash) error {
	if slices.ContainsFunc(keys, q.hidden) {
		return unlisted.ErrUnlisted
	}
	return q.add(keys)
}

// add passes over hidden keys.
func (q *Queue) add(keys []multihash.Multihash) error {
	keys = slices.DeleteFunc(slices.Clone(keys), q.hidden)
	err := q.write(keys, func(ctx context.Context, b datastore.Batch, key datastore.Key) error { return b.Put(ctx, key, nil) })
	clock.Nudge(q.added)
	return err
}

// StartProviding queues the keys that are not hidden. What is announced again is what the key
// provider lists.
func (q *Queue) StartProviding(_ bool, keys ...multihash.Multihash) error {
	if len(keys) == 1 && q.gatherCopy(keys[0]) {
		return nil
	}
	return q.add(keys)
}

// Provide is [Queue.ProvideOnce] for one block.
func (q *Queue) Provide(_ context.Context, c cid.Cid, _ bool) error { return q.ProvideOnce(c.Hash()) }

// RefreshSchedule has nothing to do.
func (*Queue) RefreshSchedule() error { return nil }

func (q *Queue) remove(keys []multihash.Multihash) error {
	return q.write(keys, func(ctx context.Context, b datastore.Batch, key datastore.Key) error { return b.Delete(ctx, key) })
}

func (q *Queue) write(keys []multihash.Multihash, op func(context.Context, datastore.Batch, datastore.Key) error) error {
	ctx := context.Background()
	batch, err := q.ds.Batch(ctx)
	for i := 0; i < len(keys) && err == nil; i++ {
		err = op(ctx, batch, datastore.RawKey(queuePrefix+"/"+hex.EncodeToString(keys[i])))
	}
	if err != nil {
		return err
	}
	return errors.Join(batch.Commit(ctx), q.ds.Sync(ctx, datastore.RawKey(queuePrefix)))
}

// batches calls fn with all that is queued, a batch at a time.
func (q *Queue) batches(ctx context.Context, fn func([]multihash.Multihash) error) error {
	var batch []multihash.Multihash
	for entry, err := range datastore.QueryIter(ctx, q.ds, query.Query{Prefix: queuePrefix, KeysOnly: true}) {
		if err != nil {
			return err
		}
		if key, err := hex.DecodeString(datastore.RawKey(entry.Key).BaseNamespace()); err == nil {
			batch = append(batch, key)
		}
		if len(batch) == batchSize {
			if err := fn(batch); err != nil {
				return err
			}
			batch = nil
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return fn(batch)
}

// Backlog counts the keys that wait.
func (q *Queue) Backlog(ctx context.Context) (n int, err error) {
	q.saveCopies()
	err = q.batches(ctx, func(keys []multihash.Multihash) error {
		n += len(keys)
		return nil
	})
	return n, err
}

// Err returns why the last attempt left keys waiting, or nil.
func (q *Queue) Err() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.err
}

// Clear empties the queue, and returns how many keys it held.
func (q *Queue) Clear() (n int) {
	q.saveCopies()
	err := q.batches(context.Background(), func(keys []multihash.Multihash) error {
		n += len(keys)
		return q.remove(keys)
	})
	if err != nil {
		log.Errorw("cannot clear the queue", "err", err)
	}
	return n
}

// Close stops announcing. What waits stays in the datastore.
func (q *Queue) Close() error {
	q.allowCopies(false)
	q.mu.Lock()
	work := q.work
	q.mu.Unlock()
	if work != nil {
		work.Close()
	}
	return nil
}
