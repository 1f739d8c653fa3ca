package announce

import (
	"context"
	"errors"

	"github.com/ipfs/go-datastore"
)

var strategyKey = datastore.RawKey("/skipstone/v1/announce/strategy")

// UseStrategy says by which of Kubo's strategies keys are queued from now on. If that
// is another than before, what waits may be what the user now means to withhold, and
// the queue starts over. Nothing is withheld by "all".
func (q *Queue) UseStrategy(ctx context.Context, strategy string) error {
	old, err := q.ds.Get(ctx, strategyKey)
	if err != nil && !errors.Is(err, datastore.ErrNotFound) || string(old) == strategy {
		return err
	}
	if strategy != "all" {
		if err := q.StartOver(ctx); err != nil {
			return err
		}
	}
	return q.ds.Put(ctx, strategyKey, []byte(strategy))
}

// StartOver empties the queue, and has [Queue.Start] begin with all of the key provider's keys.
func (q *Queue) StartOver(ctx context.Context) error {
	if err := q.ForgetAnnouncements(ctx); err != nil {
		return err
	}
	return q.batches(ctx, q.remove)
}

// ForgetAnnouncements has [Queue.Start] begin with all of the key provider's keys.
func (q *Queue) ForgetAnnouncements(ctx context.Context) error { return q.ds.Delete(ctx, lastRoundKey) }
