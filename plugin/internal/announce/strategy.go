package announce

import (
	"context"
	"errors"

	"github.com/ipfs/go-datastore"
)

var (
	// queuedKey has the strategy by which keys are queued. Offline commands set it too.
	queuedKey = datastore.RawKey("/skipstone/v1/announce/strategy")
	// cataloguedKey has that by which the router has been given keys, while it may have any.
	cataloguedKey = datastore.RawKey("/skipstone/v1/announce/catalogued")
)

// A Strategy is one of Kubo's, which say what is announced.
type Strategy struct {
	Name string
	// Withholds reports whether it leaves out blocks that another announces, whose name is empty if unknown.
	Withholds func(other string) bool
}

// UseStrategy says by which strategy keys are queued from now on. If what waits may be what the user
// now means to withhold, the queue starts over.
func (q *Queue) UseStrategy(ctx context.Context, s Strategy) error {
	return q.change(ctx, queuedKey, s, func() error { return q.StartOver(ctx) })
}

// catalogueBy is [Queue.UseStrategy] for what has been announced already.
func (q *Queue) catalogueBy(ctx context.Context, r Router, s Strategy) error {
	q.catalogued.Store(true)
	return q.change(ctx, cataloguedKey, s, func() error { return q.withdrawAll(ctx, r) })
}

// change notes the strategy under a key, after it has called undo if that withholds more than the former.
func (q *Queue) change(ctx context.Context, key datastore.Key, s Strategy, undo func() error) error {
	former, err := q.ds.Get(ctx, key)
	if err != nil && !errors.Is(err, datastore.ErrNotFound) || string(former) == s.Name {
		return err
	}
	if s.Withholds(string(former)) {
		if err := undo(); err != nil {
			return err
		}
	}
	return errors.Join(q.ds.Put(ctx, key, []byte(s.Name)), q.ds.Sync(ctx, key))
}

// Silence stands for [Queue.Start] on a node that announces nothing. It withdraws all that was announced before.
func (q *Queue) Silence(ctx context.Context, r Router) error {
	if !q.catalogued.Load() {
		return nil
	}
	if err := q.withdrawAll(ctx, r); err != nil {
		return err
	}
	q.catalogued.Store(false)
	return q.ds.Delete(ctx, cataloguedKey)
}

func (q *Queue) withdrawAll(ctx context.Context, r Router) error {
	if err := q.ForgetAnnouncements(ctx); err != nil {
		return err
	}
	if err := r.WithdrawAll(); err != nil {
		return err
	}
	_, err := q.removed.clear()
	return err
}

// StartOver drops the keys that wait to be announced, and has [Queue.Start] begin with all of the key provider's.
func (q *Queue) StartOver(ctx context.Context) error {
	if err := q.ForgetAnnouncements(ctx); err != nil {
		return err
	}
	_, err := q.clear()
	return err
}

// ForgetAnnouncements has [Queue.Start] begin with all of the key provider's keys.
func (q *Queue) ForgetAnnouncements(ctx context.Context) error {
	return errors.Join(q.ds.Delete(ctx, lastRoundKey), q.ds.Sync(ctx, lastRoundKey))
}
