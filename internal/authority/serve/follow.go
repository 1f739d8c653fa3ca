package serve

import (
	"context"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

const (
	// AdminPoll is how soon a lone server acts on what another process has changed.
	AdminPoll = 2 * time.Second
	// FollowPause lets etcd's commits bunch.
	FollowPause = 50 * time.Millisecond
)

// Follow calls look at once, whenever another process may have changed the store, and again
// soon if it is not done.
func (s *Server) Follow(ctx context.Context, look func() (done bool)) {
	for ok := true; ok; {
		if s.Shared == nil {
			look()
			ok = clock.Sleep(ctx, AdminPoll)
			continue
		}
		changed := s.Shared.Changed()
		wait := AdminPoll
		if look() {
			wait = time.Hour
		}
		ok = clock.Sleep(ctx, FollowPause) && clock.SleepOr(ctx, wait, changed)
	}
}
