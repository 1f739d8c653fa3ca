// Package reads asks for the blocks that a reader of a UnixFS DAG will need next, so that
// it does not wait a round trip for each.
//
// It works below the block service: as its blockstore, to see what a reader finds at home,
// and as its exchange, to answer with what has been fetched ahead. Such blocks wait in
// memory, so only those that are read get past a denylist, are stored, or are announced.
package reads

import (
	"context"
	"sync"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"
)

// A Fetcher fetches ahead for all readers of one block service.
type Fetcher struct {
	memory, wants *semaphore.Weighted

	store  blockstore.Blockstore
	source exchange.SessionExchange

	mu       sync.RWMutex
	requests map[request]*walk
}

// New returns a fetcher. Make the block service of its [Fetcher.Blockstore] and
// [Fetcher.Exchange], and give its readers [Fetcher.DAG] or [Fetcher.Resolver].
func New() *Fetcher {
	return &Fetcher{memory: semaphore.NewWeighted(memoryInAll), wants: semaphore.NewWeighted(wantsInAll), requests: map[request]*walk{}}
}

// Blockstore returns the store for the block service.
func (f *Fetcher) Blockstore(store blockstore.Blockstore) blockstore.Blockstore {
	f.store = store
	return watchedStore{store, f}
}

// Exchange returns the exchange for the block service.
func (f *Fetcher) Exchange(source exchange.SessionExchange) exchange.SessionExchange {
	f.source = source
	return aheadExchange{source, f}
}

// Follows reports whether the context is that of a read which blocks are fetched ahead for.
func (f *Fetcher) Follows(ctx context.Context) bool { return f.walkOf(ctx) != nil }

// fetcherOf returns the walk that a read belongs to, or else the other fetcher.
func (f *Fetcher) fetcherOf(ctx context.Context, other func() exchange.Fetcher) exchange.Fetcher {
	if w := f.walkOf(ctx); w != nil {
		return w
	}
	return other()
}

type watchedStore struct {
	blockstore.Blockstore
	fetcher *Fetcher
}

func (s watchedStore) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	block, err := s.Blockstore.Get(ctx, c)
	if err == nil {
		if w := s.fetcher.walkOf(ctx); w != nil {
			w.foundAtHome(block)
		}
	}
	return block, err
}

type aheadExchange struct {
	exchange.SessionExchange
	fetcher *Fetcher
}

func (e aheadExchange) plain() exchange.Fetcher { return e.SessionExchange }

func (e aheadExchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return e.fetcher.fetcherOf(ctx, e.plain).GetBlock(ctx, c)
}

func (e aheadExchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return e.fetcher.fetcherOf(ctx, e.plain).GetBlocks(ctx, cids)
}

func (e aheadExchange) NewSession(ctx context.Context) exchange.Fetcher {
	return session{e.fetcher, sync.OnceValue(func() exchange.Fetcher { return e.SessionExchange.NewSession(ctx) })}
}

type session struct {
	fetcher *Fetcher
	plain   func() exchange.Fetcher
}

func (s session) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return s.fetcher.fetcherOf(ctx, s.plain).GetBlock(ctx, c)
}

func (s session) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.fetcher.fetcherOf(ctx, s.plain).GetBlocks(ctx, cids)
}
