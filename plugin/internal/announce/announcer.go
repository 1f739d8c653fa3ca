package announce

import (
	"context"
	"errors"
	"slices"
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

// A Router is a [dht.DHT]. It keeps at the keys that have found no room by itself.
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

// give hands the router keys of a lane's kind. Those that no owner has answered for go to that lane's
// end, where they keep no others waiting, and it returns how many they are. With an error, all must be given again.
func (a *announcer) give(ctx context.Context, kind *lane, keys []multihash.Multihash) (requeued int, _ error) {
	if len(keys) == 0 {
		return 0, nil
	}
	provide := a.Router.ProvideMany
	if kind == a.queue.roots {
		provide = a.Router.ProvideRoots
	}
	err := provide(ctx, keys)
	partial, isPartial := errors.AsType[*dht.PartialError](err)
	failed := 0
	switch {
	case isPartial:
		failed = len(partial.Failed)
	case err != nil:
		failed = len(keys)
	}
	metrics.Announced.WithLabelValues("failed").Add(float64(failed))
	metrics.Announced.WithLabelValues("stored").Add(float64(len(keys) - failed))
	if !isPartial {
		return 0, err
	}
	noRoom := map[string]bool{}
	for _, key := range partial.NoRoom {
		noRoom[string(key)] = true
	}
	unanswered := slices.DeleteFunc(slices.Clone(partial.Failed), func(key multihash.Multihash) bool { return noRoom[string(key)] })
	return len(unanswered), errors.Join(kind.append(unanswered...), kind.flush())
}
