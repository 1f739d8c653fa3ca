package etcd

import (
	"context"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// This file keeps requests from learners. A learner is a new member that has no vote yet, and it
// refuses them all. Etcd's client would give it its turn, also with the streams of watches and leases.

// promotionPoll is less than a server's patience, as the last voter that it knows may be removed
// right after a learner's promotion.
const promotionPoll = time.Second

// fromLearner goes by the words, as the code differs between etcd's versions.
func fromLearner(err error) bool {
	return rpctypes.ErrorDesc(err) == rpctypes.ErrorDesc(rpctypes.ErrGRPCNotSupportedForLearner)
}

// avoidLearners leaves them out of the client's endpoints, from when one is met until none is left.
func (s *Store) avoidLearners(ctx context.Context) {
	for clock.Await(ctx, s.metLearner) {
		voters := s.voters(ctx)
		if len(voters) < len(s.remote.Endpoints) {
			clock.Nudge(s.metLearner)
		}
		if len(voters) == 0 { // so that errors give the learners' own words
			voters = s.remote.Endpoints
		}
		if !slices.Equal(voters, s.client.Endpoints()) {
			s.client.SetEndpoints(voters...)
		}
		clock.Sleep(ctx, promotionPoll)
	}
}

// voters returns the endpoints that do not say that they are learners.
func (s *Store) voters(ctx context.Context) []string {
	ctx, cancel := context.WithTimeout(ctx, firstAttempt)
	defer cancel()
	voters := slices.Clone(s.remote.Endpoints)
	var asking sync.WaitGroup
	for i, endpoint := range s.remote.Endpoints {
		asking.Go(func() {
			if status, err := s.client.Status(ctx, endpoint); err == nil && status.IsLearner {
				voters[i] = ""
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(voters, func(endpoint string) bool { return endpoint == "" })
}
