package router

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// Provide reports a failure, and leaves the key in the queue to be tried again.
func (r *Router) Provide(ctx context.Context, c cid.Cid, announce bool) error {
	if err := r.refuseUnlisted(c.Hash()); err != nil {
		return err
	}
	layers, err := r.config.Members.Wait(ctx)
	if err == nil {
		err = layers.Explain(layers.Routing.Provide(ctx, c, announce))
	}
	if err != nil && announce && c.Defined() {
		return r.retryLater(err, c.Hash())
	}
	return err
}

// ProvideMany is [Router.Provide] for a batch.
func (r *Router) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	if err := r.refuseUnlisted(keys...); err != nil {
		return err
	}
	layers, err := r.config.Members.Wait(ctx)
	if err == nil {
		err = layers.Explain(layers.Routing.ProvideMany(ctx, keys))
	}
	if err != nil {
		return r.retryLater(err, keys...)
	}
	return nil
}

// refuseUnlisted leaves an anonymous node to its own refusal, which covers every block.
func (r *Router) refuseUnlisted(keys ...multihash.Multihash) error {
	if !r.config.Settings.Anonymous && slices.ContainsFunc(keys, r.config.Unlisted.Has) {
		return unlisted.ErrUnlisted
	}
	return nil
}

func (r *Router) retryLater(cause error, keys ...multihash.Multihash) error {
	if !settings.Announces(r.config.Settings.Kubo) {
		return cause
	}
	if err := r.config.Queue.ProvideOnce(keys...); err != nil {
		return errors.Join(cause, err)
	}
	if errors.Is(cause, dht.ErrNoRoom) { // the queue tries once, and then has the status say so
		return cause
	}
	return fmt.Errorf("%w (it is queued and will be retried: see `ipfs skipstone status`)", cause)
}

// ErrAnonymous refuses an announcement or a name on an anonymous node.
var ErrAnonymous = errors.New("nothing is published anonymously: a record would name this member; " +
	"offer it with `ipfs skipstone service publish`, or set " + settings.Key + ".Anonymous to false")

// Provider returns what Kubo's stores and commands announce through, also while it is offline.
func Provider(cfg *config.Config, queue *announce.Queue) node.DHTProvider {
	switch {
	case settings.Anonymous(cfg):
		return new(anonymousProvider)
	case !settings.Announces(cfg):
		return new(node.NoopProvider)
	}
	return queue
}

// anonymousProvider queues nothing, and says so to the commands that ask for it.
type anonymousProvider struct{ node.NoopProvider }

func (*anonymousProvider) ProvideOnce(...multihash.Multihash) error { return ErrAnonymous }
func (*anonymousProvider) Reprovide(context.Context) error          { return ErrAnonymous }
