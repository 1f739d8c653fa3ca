package plugin

import (
	"github.com/ipfs/boxo/blockstore"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/repo"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/p2phost"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/router"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// This file wires what every node with the profile has, also that of an offline command.

// wiring replaces the parts of a Kubo node that store, route, provide and fetch.
func wiring(kubo []fx.Option, cfg *config.Config) []fx.Option {
	return append(withNetwork(kubo, cfg),
		fx.Decorate(func(lc fx.Lifecycle, stock repo.Repo) (repo.Repo, error) { return openRepo(lc, stock, cfg) }),
		fx.Decorate(p2phost.Resolver),
		fx.Provide(fx.Annotate(denylist.New, fx.ParamTags(`optional:"true"`))),
		watchFilestore(cfg),
		fx.Provide(func(r repo.Repo) (*unlisted.Set, *announce.Queue) {
			return r.(ownRepo).unlisted, r.(ownRepo).store.queue
		}),
		fx.Decorate(func(stock node.BaseBlocks, r repo.Repo, set *unlisted.Set, queue *announce.Queue) node.BaseBlocks {
			if settings.AnnouncesAll(cfg) {
				stock = queue.Watch(stock)
			}
			return integrity.New(set.Watch(stock, announceListed(cfg, queue)), r.Datastore(), reads.Blame)
		}),
		fx.Decorate(func(stock pin.Pinner, q *announce.Queue) pin.Pinner { return router.Pinner(cfg, stock, q) }),
		// Kubo's provider announces one block at a time, and never retries.
		fx.Decorate(func(q *announce.Queue) provider.System { return q }),
		fx.Decorate(func(q *announce.Queue) node.DHTProvider { return router.Provider(cfg, q) }))
}

// watchFilestore marks and queues the blocks of `add --nocopy`, which never reach the base blockstore.
func watchFilestore(cfg *config.Config) fx.Option {
	if !cfg.Experimental.FilestoreEnabled && !cfg.Experimental.UrlstoreEnabled {
		return fx.Options()
	}
	type store = blockstore.GCBlockstore
	return fx.Decorate(func(stock store, set *unlisted.Set, queue *announce.Queue) (store, blockstore.Blockstore) {
		var below blockstore.Blockstore = stock
		if settings.AnnouncesAll(cfg) {
			below = queue.WatchFilestore(stock)
		}
		watched := blockstore.NewGCBlockstore(set.Watch(below, announceListed(cfg, queue)), stock)
		return watched, watched
	})
}

// announceListed announces blocks that have been listed if every new block is. Under the other
// strategies, pinning does.
func announceListed(cfg *config.Config, queue *announce.Queue) func(...multihash.Multihash) error {
	if !settings.AnnouncesAll(cfg) {
		return func(...multihash.Multihash) error { return nil }
	}
	return queue.ProvideOnce
}
