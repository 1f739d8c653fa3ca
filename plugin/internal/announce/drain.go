package announce

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

const (
	// The first keys after a quiet time wait only for the rest of a small file.
	firstWait = 20 * time.Millisecond
	// Later ones wait until they fill a page, or none has come for a pause, or for maxWait.
	// A small run costs each owner a signature, and is sent again when it is merged.
	pause   = 500 * time.Millisecond
	maxWait = 5 * time.Second
)

var errUnanswered = errors.New("their owners are silent, need an upgrade or disagree with this machine's clock")

func (a *announcer) keepDraining(ctx context.Context) {
	retry := task.Backoff(minRetry, maxRetry)
	var drained time.Time
	for a.gather(ctx, drained) {
		err := a.drain(ctx)
		drained = time.Now()
		if ctx.Err() != nil {
			return
		}
		a.mu.Lock()
		first := a.drainErr == nil
		a.drainErr = err
		a.mu.Unlock()
		if err == nil {
			retry.Reset()
			continue
		}
		if first {
			log.Errorw("some blocks are not announced yet, and will be retried", "err", err)
		}
		var wake chan struct{}
		if errors.Is(err, errUnanswered) { // new blocks may have other owners
			wake = a.queue.added
		}
		clock.SleepOr(ctx, retry.NextBackOff(), wake)
	}
}

func (q *Queue) len() int { return q.roots.len() + q.blocks.len() + q.removed.len() }

// gather waits until the queue is worth draining, and reports false if ctx ends first.
func (a *announcer) gather(ctx context.Context, drained time.Time) bool {
	q := a.queue
	for q.len() == 0 {
		if !clock.Await(ctx, q.added) {
			return false
		}
	}
	if time.Since(drained) >= pause {
		return clock.Sleep(ctx, firstWait)
	}
	began, grown, length := time.Now(), time.Now(), q.len()
	for length < pageKeys && time.Since(grown) < pause && time.Since(began) < maxWait && clock.Sleep(ctx, firstWait) {
		if now := q.len(); now != length {
			grown, length = time.Now(), now
		}
	}
	return ctx.Err() == nil
}

// drain takes a page from each lane. Removals come first, as they make room and need no network.
func (a *announcer) drain(ctx context.Context) error {
	q := a.queue
	return cmp.Or(
		q.removed.take(func(keys []multihash.Multihash) error { return a.withdraw(ctx, keys) }),
		a.announce(ctx, q.roots),
		a.announce(ctx, q.blocks))
}

// withdraw passes over the blocks that have come back.
func (a *announcer) withdraw(ctx context.Context, keys []multihash.Multihash) error {
	a.queue.awaitChanges()
	return a.inTurn(ctx, func() error {
		_, gone, err := a.queue.sift(ctx, keys)
		if err != nil || len(gone) == 0 {
			return err
		}
		return a.Router.Withdraw(gone)
	})
}

// announce takes a page, and passes over the blocks that have gone. It fails if none of them got through.
func (a *announcer) announce(ctx context.Context, from *lane) error {
	var done, requeued int
	err := from.take(func(keys []multihash.Multihash) error {
		a.queue.awaitChanges()
		return a.inTurn(ctx, func() error {
			began := time.Now()
			offered, _, err := a.queue.sift(ctx, keys)
			if err == nil {
				requeued, err = a.give(ctx, from, offered)
			}
			if err != nil {
				return err
			}
			done = len(keys) - requeued
			a.mu.Lock()
			defer a.mu.Unlock()
			a.burst.add(done, began)
			return nil
		})
	})
	if err == nil && done == 0 && requeued > 0 {
		return errUnanswered
	}
	return err
}
