package authority

import (
	"context"
)

// This file lets members' calls share a commit, which takes far longer than any of them. None
// waits for company: a batch is the calls that came during the commit before it.

const maxBatch = 128

// A part is one call's share of a batch.
type part struct {
	change  func(*txn) error
	outcome chan error
}

// updateInBatch is update for a change that makes no amendment, as a batch has one term. It too
// returns only once the change is durable.
func (s *server) updateInBatch(change func(*txn) error) error {
	p := part{change, make(chan error, 1)}
	select {
	case s.parts <- p:
		return <-p.outcome
	case <-s.tasks.Done():
		return s.tasks.Err()
	}
}

func (s *server) keepCommitting() {
	for {
		batch := nextBatch(s.tasks, s.parts, maxBatch)
		if batch == nil {
			return
		}
		errs := make([]error, len(batch))
		err := s.update(func(tx *txn) error {
			for i, p := range batch {
				errs[i] = tx.attempt(p.change)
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

// attempt leaves neither the writes nor the effects of a change that fails.
func (tx *txn) attempt(change func(*txn) error) error {
	effects := len(tx.effects)
	err := tx.Try(func() error { return change(tx) })
	if err != nil {
		tx.effects = tx.effects[:effects]
	}
	return err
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
