package announce

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/boxo/provider"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

const (
	minRetry = 500 * time.Millisecond
	maxRetry = 10 * time.Second
)

// A Router is a [dht.DHT]. It keeps at the keys that a [dht.PartialError] names by itself.
type Router interface {
	ProvideMany(context.Context, []multihash.Multihash) error
	ProvideRoots(context.Context, []multihash.Multihash) error
	Withdraw([]multihash.Multihash) error
	WithdrawAll() error
	Announcements() dht.Announcements
}

// Config says how a [Queue] announces.
type Config struct {
	Router   Router
	Strategy Strategy
	// Roots lists those of the key provider's keys that go before the others.
	Roots provider.KeyChanFunc
	// All keys are announced again at this interval, unless it is zero, and when Identity changes.
	// That describes whatever else makes earlier announcements out of date.
	Interval time.Duration
	Identity func() string
}

// An announcer is one start of a queue.
type announcer struct {
	Config
	queue *Queue
	work  *task.Group
	// turn is held from looking for blocks in the repo until the router has been told, so that
	// no announcement overtakes its block's withdrawal.
	turn  chan struct{}
	asked chan struct{} // for a round

	mu       sync.Mutex
	burst    burst
	drainErr error
	refusal  error  // the router's last, for other reasons than room
	round    *round // nil unless one is running or due
	stats    provider.ReproviderStats
}

// Start announces and withdraws what is queued, from now until Close.
func (q *Queue) Start(ctx context.Context, c Config) error {
	if err := q.catalogueBy(ctx, c.Router, c.Strategy); err != nil {
		return err
	}
	// A router that has lost its catalogue has nothing, whatever the last round gave it.
	if c.Interval > 0 && c.Router.Announcements().Blocks == 0 {
		if err := q.ForgetAnnouncements(ctx); err != nil {
			return err
		}
	}
	a := &announcer{Config: c, queue: q, work: task.NewGroup(), turn: make(chan struct{}, 1), asked: make(chan struct{}, 1)}
	a.stats.ReprovideInterval = c.Interval
	if a.untilRound(ctx) <= 0 {
		a.round = new(round) // or a status could say that nothing is left to do
	}
	q.running.Store(a)
	a.work.Go(func() { a.keepDraining(a.work) })
	a.work.Go(func() { a.keepReproviding(a.work) })
	return nil
}

func (a *announcer) inTurn(ctx context.Context, fn func() error) error {
	select {
	case a.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-a.turn }()
	return fn()
}

// A provideFunc is one of a [Router]'s two.
type provideFunc func(context.Context, []multihash.Multihash) error

// give fails only if the keys must be given again.
func (a *announcer) give(ctx context.Context, provide provideFunc, keys []multihash.Multihash) error {
	if len(keys) == 0 {
		return nil
	}
	err := provide(ctx, keys)
	failed := 0
	partial, taken := errors.AsType[*dht.PartialError](err)
	switch {
	case taken:
		failed = len(partial.Failed)
	case err != nil:
		failed = len(keys)
	}
	metrics.Announced.WithLabelValues("failed").Add(float64(failed))
	metrics.Announced.WithLabelValues("stored").Add(float64(len(keys) - failed))
	if !taken {
		return err
	}
	if len(partial.NoRoom) < failed {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.refusal = errors.New(err.Error()) // without its keys
	}
	return nil
}
