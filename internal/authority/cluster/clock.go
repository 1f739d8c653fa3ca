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

// NewClock returns one that has yet to be compared with the leader's.
func NewClock(db *storage.DB, wall serve.WallClock) *Clock {
	return &Clock{db: db, wall: wall, since: time.Now(), then: wall.Now().Round(0)}
}

func (s *Clock) WasSet() bool {
	return (s.wall.Now().Round(0).Sub(s.then) - time.Since(s.since)).Abs() > maxSkew
}

// Mend returns nil unless the clock is known to be out of step. That holds also once no other
// server runs, as members still have their time.
func (s *Clock) Mend(ctx context.Context) error {
	if s.WasSet() {
		*s = *NewClock(s.db, s.wall)
	}
	if s.skewed != nil && clock.Sleep(ctx, mendInterval) {
		ctx, cancel := context.WithTimeout(ctx, mendInterval)
		defer cancel()
		if err := s.compare(ctx, func() bool { return false }); errors.Is(err, settings.ErrRemoved) {
			return err
		}
	}
	return s.skewed
}

// KeepInStep calls agreed whenever the clock is found to agree, and returns why it does not.
func (s *Clock) KeepInStep(ctx context.Context, of *serve.Server, agreed func()) error {
	if of.Shared == nil || s.agreed {
		agreed()
	}
	for ok := true; ok; ok = clock.Sleep(ctx, compareInterval) {
		if of.Shared == nil {
			continue
		}
		err := s.compare(ctx, of.IsLeading)
		if errors.Is(err, store.ErrFull) && s.agreed { // members can still be given what is stored
			of.Complain("cannot compare clocks", err)
		} else if err != nil {
			return err
		}
		agreed()
	}
	return nil
}

func (s *Clock) compare(ctx context.Context, leading func() bool) error {
	var skew time.Duration
	for range maxAskings {
		asked := s.wall.Now()
		told, err := s.askLeader(ctx, asked, leading)
		if err != nil {
			return err
		}
		now := s.wall.Now()
		if skew = max(0, asked.Sub(told)) + min(0, now.Sub(told)); now.Sub(asked) <= promptAnswer || skew.Abs() > maxSkew {
			break
		}
	}
	if s.agreed, s.skewed = skew.Abs() <= maxSkew, nil; s.agreed {
		skew = 0
	} else {
		s.skewed = fmt.Errorf("%w by %v: set the clock that is wrong; if no other server runs, restart this one", ErrSkewed, skew.Round(time.Second))
	}
	return errors.Join(s.skewed, s.db.Update(func(tx *storage.Tx) error {
		return settings.ChangeServer(tx, func(state *pb.ServerState) {
			state.Asked, state.Told, state.Seen, state.Skew = 0, 0, s.wall.Now().Add(-skew).UnixMilli(), skew.Milliseconds()
		})
	}))
}

// askLeader returns a time that the leader's clock has shown since the call.
func (s *Clock) askLeader(ctx context.Context, asked time.Time, leading func() bool) (time.Time, error) {
	if leading() {
		return asked, nil
	}
	err := s.db.Update(func(tx *storage.Tx) error {
		return settings.ChangeServer(tx, func(state *pb.ServerState) { state.Asked, state.Told = asked.UnixMilli(), 0 })
	})
	for err == nil && !leading() {
		var told int64
		changed := s.db.Shared().Changed()
		err = s.db.View(func(tx *storage.Tx) error {
			return settings.ChangeServer(tx, func(state *pb.ServerState) { told = state.Told })
		})
		if told != 0 {
			return time.UnixMilli(told), nil
		} else if !clock.SleepOr(ctx, 2*serve.FollowPause, changed) {
			err = ctx.Err()
		}
	}
	return asked, err
}

// TellTime is the leader's part.
func TellTime(tx *storage.Tx, wall serve.WallClock) {
	for _, id := range slices.Collect(tx.Around(storage.ServersBucket, "")) {
		var state pb.ServerState
		if tx.Get(storage.ServersBucket, id, &state); state.Asked != 0 && state.Told == 0 {
			state.Told = wall.Now().UnixMilli()
			tx.Put(storage.ServersBucket, id, &state)
		}
	}
}
