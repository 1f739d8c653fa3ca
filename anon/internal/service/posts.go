package service

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

var errNotYet = errors.New("a circuit is being built")

// posts are circuits of one kind that a service keeps, of which it needs any one.
type posts struct {
	settled chan struct{} // closed once one is held, or all have failed
	settle  func()

	mu   sync.Mutex
	errs []error // nil for one that is held
}

func newPosts(count int) *posts {
	p := &posts{settled: make(chan struct{}), errs: slices.Repeat([]error{errNotYet}, count)}
	p.settle = sync.OnceFunc(func() { close(p.settled) })
	return p
}

// keep calls hold again and again. That returns nil to be called again at once.
func (p *posts) keep(ctx context.Context, i int, hold func(held func()) error) {
	pauses := task.Backoff(minRetry, maxRetry)
	for ctx.Err() == nil {
		err := hold(func() {
			pauses = task.Backoff(minRetry/4, maxRetry)
			p.set(i, nil)
		})
		pause := pauses.NextBackOff()
		if err != nil {
			p.set(i, err)
			clock.Sleep(ctx, pause)
		}
	}
}

func (p *posts) set(i int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.errs[i] = err
	if err == nil || !slices.Contains(p.errs, errNotYet) {
		p.settle()
	}
}

// failure returns nil if any is held.
func (p *posts) failure() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if slices.Contains(p.errs, nil) {
		return nil
	}
	return p.errs[0]
}

// wait allows for a second attempt at each, as one may fail by chance.
func (p *posts) wait(ctx context.Context) error {
	select {
	case <-p.settled:
	case <-ctx.Done():
		return ctx.Err()
	}
	for range 20 {
		if p.failure() == nil || !clock.Sleep(ctx, 250*time.Millisecond) {
			break
		}
	}
	return p.failure()
}
