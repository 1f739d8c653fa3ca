package anon

import (
	"context"
	"errors"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// hedgeDelay is longer than building a circuit should take, and shorter than it
// takes to give up on a relay that stalls.
const hedgeDelay = time.Second

// firstOf makes up to n tries, starting the next as soon as one fails or is slow,
// and returns the first success. It closes any later ones.
func firstOf[T interface{ Close() error }](ctx context.Context, n int, try func(ctx context.Context, i int) (T, error)) (winner T, err error) {
	type outcome struct {
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, started, ended := make(chan outcome), 0, 0
	for ended < n {
		if i := started; i < n {
			started++
			go func() {
				value, err := try(ctx, i)
				select {
				case outcomes <- outcome{value, err}:
				case <-ctx.Done():
					if err == nil {
						_ = value.Close()
					}
				}
			}()
		}
		select {
		case o := <-outcomes:
			if ended, err = ended+1, o.err; err == nil || errors.Is(err, pathing.ErrTooFew) && started > n/2 {
				return o.value, err
			}
		case <-time.After(hedgeDelay):
		case <-ctx.Done():
			return winner, errors.Join(ctx.Err(), err)
		}
	}
	return winner, err
}
