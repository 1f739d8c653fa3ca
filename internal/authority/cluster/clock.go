package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// This file keeps servers' clocks in step. Members take their time from whichever answers, and
// rejoin if that jumps by five seconds. So a server serves only while its clock agrees with the
// leader's, and a leader whose clock is set gives way. Nothing says which of two clocks is
// right, but this way members keep the time that they have.

const (
	maxSkew = 2 * time.Second
	// compareInterval is for a server that serves, and mendInterval for one that does not.
	compareInterval = time.Minute
	mendInterval    = 5 * time.Second
	// The leader's time is known only to within the wait for it. After a long one, it is asked again.
	promptAnswer = 500 * time.Millisecond
	maxAskings   = 3
)

// These say why a server does not serve for now.
var (
	ErrSkewed   = errors.New("this machine's clock disagrees with the leading server's")
	ErrClockSet = errors.New("this machine's clock has been set, and must be compared with the other servers'")
)

// A Clock is what one run of a server knows of its clock.
type Clock struct {
	db   *storage.DB
	wall serve.WallClock
	// When the monotonic clock read since, the machine's read then.
	since, then time.Time
	agreed      bool
	skewed      error
}

// NewClock returns one that has yet to be compared with the leader'c.
func NewClock(db *storage.DB, wall serve.WallClock) *Clock {
	return &Clock{db: db, wall: wall, since: time.Now(), then: wall.Now().Round(0)}
}

// WasSet reports whether the machine's clock has jumped since the last [Clock.Mend].
func (c *Clock) WasSet() bool {
	return (c.wall.Now().Round(0).Sub(c.then) - time.Since(c.since)).Abs() > maxSkew
}

// Mend returns nil unless the clock is known to be out of step. That holds also once no other
// server runs, as members still have their time.
func (c *Clock) Mend(ctx context.Context) error {
	if c.WasSet() {
		*c = *NewClock(c.db, c.wall)
	}
	if c.skewed != nil && clock.Sleep(ctx, mendInterval) {
		ctx, cancel := context.WithTimeout(ctx, mendInterval)
		defer cancel()
		if err := c.compare(ctx, func() bool { return false }); errors.Is(err, settings.ErrRemoved) {
			return err
		}
	}
	return c.skewed
}

// KeepInStep calls agreed whenever the clock is found to agree, and returns why it does not.
func (c *Clock) KeepInStep(ctx context.Context, of *serve.Server, agreed func()) error {
	if of.Shared == nil || c.agreed {
		agreed()
	}
	if of.Shared == nil {
		<-ctx.Done()
		return nil
	}
	for {
		err := c.compare(ctx, of.IsLeading)
		if errors.Is(err, store.ErrFull) && c.agreed { // members can still be given what is stored
			of.Complain("cannot compare clocks", err)
		} else if err != nil {
			return err
		}
		agreed()
		if !clock.Sleep(ctx, compareInterval) {
			return nil
		}
	}
}

func (c *Clock) compare(ctx context.Context, leading func() bool) error {
	var skew time.Duration
	for range maxAskings {
		asked := c.wall.Now()
		told, err := c.askLeader(ctx, asked, leading)
		if err != nil {
			return err
		}
		now := c.wall.Now()
		skew = max(0, asked.Sub(told)) + min(0, now.Sub(told))
		if now.Sub(asked) <= promptAnswer || skew.Abs() > maxSkew {
			break
		}
	}
	c.agreed = skew.Abs() <= maxSkew
	c.skewed = nil
	if c.agreed {
		skew = 0
	} else {
		c.skewed = fmt.Errorf("%w by %v: set the clock that is wrong; if no other server runs, restart this one",
			ErrSkewed, skew.Round(time.Second))
	}
	return errors.Join(c.skewed, c.db.Update(func(tx *storage.Tx) error {
		return settings.ChangeServer(tx, func(state *pb.ServerState) {
			state.Asked = 0
			state.Told = 0
			state.Seen = c.wall.Now().Add(-skew).UnixMilli()
			state.Skew = skew.Milliseconds()
		})
	}))
}

// askLeader returns a time that the leader's clock has shown since the call.
func (c *Clock) askLeader(ctx context.Context, asked time.Time, leading func() bool) (time.Time, error) {
	if leading() {
		return asked, nil
	}
	err := c.db.Update(func(tx *storage.Tx) error {
		return settings.ChangeServer(tx, func(state *pb.ServerState) {
			state.Asked = asked.UnixMilli()
			state.Told = 0
		})
	})
	for err == nil && !leading() {
		var told int64
		changed := c.db.Shared().Changed()
		err = c.db.View(func(tx *storage.Tx) error {
			return settings.ChangeServer(tx, func(state *pb.ServerState) { told = state.Told })
		})
		if told != 0 {
			return time.UnixMilli(told), nil
		}
		if !clock.SleepOr(ctx, 2*serve.FollowPause, changed) {
			err = ctx.Err()
		}
	}
	return asked, err
}

// TellTime is the leader's part.
func TellTime(tx *storage.Tx, wall serve.WallClock) {
	for _, id := range slices.Collect(tx.Around(storage.ServersBucket, "")) {
		var state pb.ServerState
		tx.Get(storage.ServersBucket, id, &state)
		if state.Asked != 0 && state.Told == 0 {
			state.Told = wall.Now().UnixMilli()
			tx.Put(storage.ServersBucket, id, &state)
		}
	}
}
