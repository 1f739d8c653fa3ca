package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// Provide reports a failure, and leaves the key in the queue to be tried again.
func (r *router) Provide(ctx context.Context, c cid.Cid, announce bool) error {
	if err := r.refuseUnlisted(c.Hash()); err != nil {
		return err
	}
	m, err := r.wait(ctx)
	if err == nil {
		err = r.explained(m, m.reads.Provide(ctx, c, announce))
	}
	if err != nil && announce && c.Defined() {
		return r.retryLater(err, c.Hash())
	}
	return err
}

func (r *router) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	if err := r.refuseUnlisted(keys...); err != nil {
		return err
	}
	m, err := r.wait(ctx)
	if err == nil {
		err = r.explained(m, m.reads.ProvideMany(ctx, keys))
	}
	if err != nil {
		return r.retryLater(err, keys...)
	}
	return nil
}

// refuseUnlisted leaves an anonymous node to its own refusal, which covers every block.
func (r *router) refuseUnlisted(keys ...multihash.Multihash) error {
	if !r.settings.Anonymous && slices.ContainsFunc(keys, r.unlisted.Has) {
		return unlisted.ErrUnlisted
	}
	return nil
}

func (r *router) retryLater(cause error, keys ...multihash.Multihash) error {
	if !settings.Announces(r.config) {
		return cause
	}
	if err := r.queue.ProvideOnce(keys...); err != nil {
		return errors.Join(cause, err)
	}
	if errors.Is(cause, dht.ErrNoRoom) { // the queue tries once, and then has the status say so
		return cause
	}
	return fmt.Errorf("%w (it is queued and will be retried: see `ipfs skipstone status`)", cause)
}
