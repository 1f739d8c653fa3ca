package serve

import (
	"context"

	"github.com/skipstone-net/skipstone/internal/authority/storage"
)

// This file lets members' calls share a commit, which takes far longer than any of them. None
// waits for company: a batch is the calls that came during the commit before it.

const maxBatch = 128

// A batched change is one call's share of a batch.
type batched struct {
	change  func(*storage.Tx) error
	outcome chan error
}

// UpdateInBatch is update for a change that makes no amendment, as a batch has one charter. It too
// returns only once the change is durable.
func (s *Server) UpdateInBatch(change func(*storage.Tx) error) error {
	p := batched{change, make(chan error, 1)}
	select {
	case s.batches <- p:
		return <-p.outcome
	case <-s.Tasks.Done():
		return s.Tasks.Err()
	}
}

func (s *Server) keepCommitting() {
	for {
		batch := nextBatch(s.Tasks, s.batches, maxBatch)
		if batch == nil {
			return
		}
		errs := make([]error, len(batch))
		err := s.Update(func(tx *storage.Tx) error {
			for i, p := range batch {
				errs[i] = tx.Attempt(p.change)
			}
			return nil
		})
		for i, p := range batch {
			if err != nil { // even a refusal may rest on what has not been committed
				errs[i] = err
			}
			p.outcome <- errs[i]
		}
	}
}

// nextBatch waits for one value, and returns it with those that are waiting too. It returns nil
// if ctx ends first.
func nextBatch[T any](ctx context.Context, from <-chan T, limit int) (batch []T) {
	select {
	case v := <-from:
		batch = append(batch, v)
	case <-ctx.Done():
		return nil
	}
	for len(batch) < limit {
		select {
		case v := <-from:
			batch = append(batch, v)
		default:
			return batch
		}
	}
	return batch
}
