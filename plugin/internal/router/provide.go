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
	var keys []multihash.Multihash
	if announce && c.Defined() {
		keys = append(keys, c.Hash())
	}
	return r.provide(ctx, keys, r.config.Queue.ProvideRoots, func(d *dht.DHT) error { return d.Provide(ctx, c, announce) })
}

// ProvideRoots is [Router.Provide] for a batch.
func (r *Router) ProvideRoots(ctx context.Context, keys []multihash.Multihash) error {
	return r.provide(ctx, keys, r.config.Queue.ProvideRoots, func(d *dht.DHT) error { return d.ProvideRoots(ctx, keys) })
}

// ProvideMany is [Router.ProvideRoots] for blocks that give way to roots where room runs out.
func (r *Router) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	return r.provide(ctx, keys, r.config.Queue.ProvideOnce, func(d *dht.DHT) error { return d.ProvideMany(ctx, keys) })
}

type queueFunc func(...multihash.Multihash) error

func (r *Router) provide(ctx context.Context, keys []multihash.Multihash, retry queueFunc, send func(*dht.DHT) error) error {
	if err := r.refuseUnlisted(keys...); err != nil {
		return err
	}
	layers, err := r.config.Members.Wait(ctx)
	if err == nil {
		err = layers.Explain(send(layers.Routing))
	}
	// Where there is no room, the member keeps trying by itself, and the status says so.
	if err == nil || len(keys) == 0 || !settings.Announces(r.config.Settings.Kubo) || errors.Is(err, dht.ErrNoRoom) {
		return err
	}
	if unqueued := retry(keys...); unqueued != nil {
		return errors.Join(err, unqueued)
	}
	return fmt.Errorf("%w (it is queued and will be retried: see `ipfs skipstone status`)", err)
}

// refuseUnlisted leaves an anonymous node to its own refusal, which covers every block.
func (r *Router) refuseUnlisted(keys ...multihash.Multihash) error {
	if !r.config.Settings.Anonymous && slices.ContainsFunc(keys, r.config.Unlisted.Has) {
		return unlisted.ErrUnlisted
	}
	return nil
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
