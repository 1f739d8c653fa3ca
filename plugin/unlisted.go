package plugin

import (
	"context"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multihash"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// This file keeps what a node has stored while it was anonymous from its peers afterwards.

// listByAdding has the commands that bring the operator's own content list its blocks.
func listByAdding(root *cmds.Command) {
	sub := root.Subcommands
	for _, c := range []*cmds.Command{sub["add"], sub["block"].Subcommands["put"], sub["dag"].Subcommands["put"], sub["dag"].Subcommands["import"]} {
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			own := *req // the server reads the request meanwhile
			own.Context = unlisted.Adding(req.Context)
			return stock(&own, res, env)
		}
	}
}

// watchFilestore marks the blocks of `add --nocopy`, which never reach the base blockstore.
func watchFilestore(cfg *config.Config) fx.Option {
	if !cfg.Experimental.FilestoreEnabled && !cfg.Experimental.UrlstoreEnabled {
		return fx.Options()
	}
	return fx.Decorate(func(stock blockstore.GCBlockstore, set *unlisted.Set, queue *announce.Queue) (blockstore.GCBlockstore, blockstore.Blockstore) {
		watched := blockstore.NewGCBlockstore(set.Watch(stock, announceListed(cfg, queue)), stock)
		return watched, watched
	})
}

// announceListed announces blocks that have been listed if every new block is. Under the other
// strategies, pinning does.
func announceListed(cfg *config.Config, queue *announce.Queue) func(...multihash.Multihash) error {
	chosen, _ := config.ParseProvideStrategy(settings.Strategy(cfg)) // Kubo refuses a bad one
	if !settings.Announces(cfg) || chosen&config.ProvideStrategyAll == 0 {
		return func(...multihash.Multihash) error { return nil }
	}
	return queue.ProvideOnce
}

// A listedExchange does not offer an unlisted block to the peers who wait for it, when Kubo writes it again.
type listedExchange struct {
	*fetch.Exchange
	unlisted *unlisted.Set
}

func (e listedExchange) NotifyNewBlocks(ctx context.Context, blocks ...blockformat.Block) error {
	listed := slices.DeleteFunc(slices.Clone(blocks), func(b blockformat.Block) bool { return e.unlisted.Has(b.Cid().Hash()) })
	return e.Exchange.NotifyNewBlocks(ctx, listed...)
}
