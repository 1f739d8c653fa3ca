package plugin

import (
	"cmp"
	"context"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/commands"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
)

// This file has blocks fetched ahead of their readers, and served as quickly.

// Bitswap sends each block on a stream of its own, where one of 256 KiB takes a round trip.
// Kubo's defaults let four be on their way to a peer, and eight in all. More than twice that
// would be quicker still, but on a link of 1 Mbit/s each would run into its deadline.
const (
	bytesPerPeer = 2 << 20
	sendsAtOnce  = 16
)

// givenOptions and finalOptions are all of Bitswap's. fx shuffles a group, so one can
// override another only in a decorator.
type givenOptions struct {
	fx.In
	Options []bitswap.Option `group:"bitswap-options"`
}

type finalOptions struct {
	fx.Out
	Options []bitswap.Option `group:"bitswap-options"`
}

// widenWindows changes those that the operator has not set.
func widenWindows(given givenOptions, cfg *config.Config) finalOptions {
	chosen := cmp.Or(cfg.Internal.Bitswap, new(config.InternalBitswap))
	return finalOptions{Options: append(given.Options,
		bitswap.MaxOutstandingBytesPerPeer(int(chosen.MaxOutstandingBytesPerPeer.WithDefault(bytesPerPeer))),
		bitswap.TaskWorkerCount(int(chosen.TaskWorkerCount.WithDefault(sendsAtOnce))))}
}

// newFetcher returns nil if nothing is to be fetched ahead.
func newFetcher(cfg *config.Config) *reads.Fetcher {
	if s, _ := parseSettings(cfg); !s.fetchAhead { // the router refuses what cannot be read
		return nil
	}
	return reads.New()
}

func watchStore(stock blockstore.Blockstore, f *reads.Fetcher, q *announce.Queue) blockstore.Blockstore {
	if f == nil {
		return stock
	}
	return copyingStore{f.Blockstore(stock), f, q}
}

// A copyingStore tells the queue which blocks are stored only because they have been read.
type copyingStore struct {
	blockstore.Blockstore
	fetcher *reads.Fetcher
	queue   *announce.Queue
}

func (s copyingStore) Put(ctx context.Context, block blockformat.Block) error {
	if !s.fetcher.Follows(ctx) {
		return s.Blockstore.Put(ctx, block)
	}
	return s.queue.StoreCopy(block.Cid().Hash(), func() error { return s.Blockstore.Put(ctx, block) })
}

// watchExchange has fetches fail when routing is out, and run ahead of their readers.
func watchExchange(stock exchange.Interface, in online, f *reads.Fetcher) exchange.Interface {
	r, ours := in.Router.(*router)
	sessions, fetches := stock.(exchange.SessionExchange) // not if Bitswap is off
	if !ours || !fetches {
		return stock
	}
	if f == nil {
		return watchedExchange{sessions, r}
	}
	if !r.settings.anonymous { // whose sessions turn to another circuit
		sessions = reads.Reviving(sessions)
	}
	return f.Exchange(watchedExchange{sessions, r})
}

// declareScopes has the commands that walk a DAG say how much of it they will read.
func declareScopes() {
	declareScope(commands.GetCmd, func(cmds.OptMap) (reads.Scope, bool) { return reads.Whole, true })
	declareScope(commands.CatCmd, func(options cmds.OptMap) (reads.Scope, bool) {
		if offset, _ := options["offset"].(int64); offset > 0 || options["length"] != nil {
			return reads.Part, true
		}
		return reads.Whole, true
	})
	declareScope(commands.LsCmd, func(options cmds.OptMap) (reads.Scope, bool) {
		return reads.Listing, options["resolve-type"] == true || options["size"] == true
	})
}

func declareScope(c *cmds.Command, scopeOf func(cmds.OptMap) (s reads.Scope, walks bool)) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		scoped := *req // the server reads the request meanwhile
		if scope, walks := scopeOf(req.Options); walks {
			scoped.Context = reads.WithScope(req.Context, scope)
		}
		return stock(&scoped, res, env)
	}
}
