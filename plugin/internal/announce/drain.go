package announce

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

const (
	// gather lets the blocks of an add make a batch.
	gather   = 20 * time.Millisecond
	minRetry = 500 * time.Millisecond
	maxRetry = 30 * time.Second
)

// A Router announces keys. If only some fail, it says which in a [dht.PartialError].
type Router interface {
	ProvideMany(context.Context, []multihash.Multihash) error
}

// Start announces what is queued, from now until Close.
//
// It queues all of the key provider's keys again at the given interval, unless
// that is zero, and when identity changes. That function describes whatever else
// makes earlier announcements out of date, such as the node's addresses.
func (q *Queue) Start(r Router, interval time.Duration, identity func() string) {
	work := task.NewGroup()
	q.allowCopies(true)
	q.mu.Lock()
	defer q.mu.Unlock()
	q.work, q.identity, q.stats.ReprovideInterval = work, identity, interval
	work.Go(func() { q.keepDraining(work, r) })
	if interval > 0 {
		work.Go(func() { q.keepReproviding(work, interval) })
	}
}

func (q *Queue) keepDraining(ctx context.Context, r Router) {
	retry := task.Backoff(minRetry, maxRetry)
	for {
		err := q.drain(ctx, r)
		if ctx.Err() != nil {
			return
		}
		q.mu.Lock()
		first := q.err == nil
		q.err = err
		q.mu.Unlock()

		var again <-chan time.Time
		pause := gather
		if err == nil {
			retry.Reset()
		} else {
			if first {
				log.Errorw("some blocks are not announced yet, and will be retried", "err", err)
			}
			again, pause = time.After(retry.NextBackOff()), minRetry
		}
		select {
		case <-q.added:
			clock.Sleep(ctx, pause)
		case <-again:
		case <-ctx.Done():
			return
		}
	}
}

// drain tries every queued key once.
func (q *Queue) drain(ctx context.Context, r Router) error {
	var unfinished error
	err := q.batches(ctx, func(keys []multihash.Multihash) error {
		err := r.ProvideMany(ctx, keys)
		if partial, ok := errors.AsType[*dht.PartialError](err); ok {
			failed := map[string]bool{}
			for _, key := range partial.Failed {
				failed[string(key)] = true
			}
			metrics.Announced.WithLabelValues("failed").Add(float64(len(failed)))
			keys = slices.DeleteFunc(keys, func(key multihash.Multihash) bool { return failed[string(key)] })
			if len(partial.NoRoom) < len(partial.Failed) {
				unfinished = err
			}
			if err := q.giveUp(partial.NoRoom); err != nil {
				return err
			}
		} else if err != nil {
			metrics.Announced.WithLabelValues("failed").Add(float64(len(keys)))
			return err
		}
		metrics.Announced.WithLabelValues("stored").Add(float64(len(keys)))
		return q.remove(keys)
	})
	return errors.Join(err, unfinished)
}

// giveUp takes keys for which their owners have no room off the queue. Retries would
// cost both sides for ever, and the next reprovide queues them again.
func (q *Queue) giveUp(keys []multihash.Multihash) error {
	if len(keys) == 0 {
		return nil
	}
	log.Errorw("some blocks are not announced", "blocks", len(keys), "err", dht.ErrNoRoom)
	q.mu.Lock()
	q.noRoom += len(keys)
	q.mu.Unlock()
	return q.remove(keys)
}

// NoRoom returns how many keys have been refused for want of room since the last reprovide began.
func (q *Queue) NoRoom() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.noRoom
}
