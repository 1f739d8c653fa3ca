package task

import (
	"context"
	"errors"
	"time"
)

// hedgeDelay is longer than building a circuit should take, and shorter than it
// takes to give up on a relay that stalls.
const hedgeDelay = time.Second

// FirstOf makes up to n tries, starting the next as soon as one fails or is slow, and
// returns the first success. It gives any later ones to discard.
func FirstOf[T any](ctx context.Context, n int, try func(context.Context) (T, error), discard func(T)) (winner T, err error) {
	type outcome struct {
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, started, ended := make(chan outcome), 0, 0
	for ended < n {
		if started < n {
			started++
			go func() {
				value, err := try(ctx)
				select {
				case outcomes <- outcome{value, err}:
				case <-ctx.Done():
					if err == nil {
						discard(value)
					}
				}
			}()
		}
		select {
		case o := <-outcomes:
			ended, err = ended+1, o.err
			if err == nil {
				return o.value, nil
			}
		case <-time.After(hedgeDelay):
		case <-ctx.Done():
			return winner, errors.Join(ctx.Err(), err)
		}
	}
	return winner, err
}
