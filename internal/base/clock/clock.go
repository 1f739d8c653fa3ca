// Package clock reads the wall clock of the machine that a host runs on, so that
// a test can give each host in one process a clock of its own.
package clock

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
)

// A Skewed host's machine has a clock that is off.
type Skewed struct {
	host.Host
	By time.Duration
}

// Skew returns by how much.
func (s Skewed) Skew() time.Duration { return s.By }

// Of returns the time on h's machine, which is off if h has a method like [Skewed.Skew].
func Of(h host.Host) time.Time {
	if s, ok := h.(interface{ Skew() time.Duration }); ok {
		return time.Now().Add(s.Skew())
	}
	return time.Now()
}

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool { return SleepOr(ctx, d, nil) }

// SleepOr is [Sleep] that ends early, with true, on a signal from wake.
func SleepOr(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Await waits for a signal from wake, and reports false if ctx ends first.
func Await(ctx context.Context, wake <-chan struct{}) bool {
	select {
	case <-wake:
		return true
	case <-ctx.Done():
		return false
	}
}

// Nudge signals on a channel of capacity one, unless a signal is waiting there.
func Nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
