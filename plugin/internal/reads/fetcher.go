// Package reads lies between the block service and the exchange. It tells which calls belong
// to one command or request, gives those one session, and asks for the blocks of a UnixFS DAG
// that the reader will need next. It ends a wait that is hopeless, and keeps the cause.
//
// It is the service's blockstore, to see what a reader finds at home, and its exchange, to
// answer with what has been fetched ahead. Such blocks wait in memory, so only those that
// are read get past a denylist, are stored, or are announced.
package reads

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"
)

// Config describes a fetcher.
type Config struct {
	Store  blockstore.Blockstore
	Source exchange.SessionExchange
	// Ahead has blocks fetched ahead of their readers.
	Ahead bool
	// Hopeless returns why a reader should not wait for some blocks any more, or nil. It is
	// asked at the start, and then now and again while none comes. It may be nil.
	Hopeless func(lacking []cid.Cid, waited time.Duration) error
}

// A Fetcher serves all readers of one block service.
type Fetcher struct {
	config        Config
	memory, wants *semaphore.Weighted

	mu       sync.RWMutex
	requests map[request]*Read
}

// An aheadSession can put what a reader waits for before what is only fetched ahead.
type aheadSession interface {
	GetAhead(context.Context, []cid.Cid) (<-chan blockformat.Block, error)
	Reach(cid.Cid)
}

// New returns a fetcher. Make the block service of its [Fetcher.Blockstore] and
// [Fetcher.Exchange], and give its readers [Fetcher.DAG] or [Fetcher.Resolver].
func New(config Config) *Fetcher {
	return &Fetcher{
		config:   config,
		memory:   semaphore.NewWeighted(memoryInAll),
		wants:    semaphore.NewWeighted(wantsInAll),
		requests: map[request]*Read{},
	}
}

// Blockstore returns the store for the block service.
func (f *Fetcher) Blockstore() blockstore.Blockstore { return watchedStore{f.config.Store, f} }

// Exchange returns the exchange for the block service.
func (f *Fetcher) Exchange() exchange.SessionExchange {
	source := f.config.Source
	return service{source, caller{f, func() exchange.Fetcher { return source }}}
}

type watchedStore struct {
	blockstore.Blockstore
	fetcher *Fetcher
}

func (s watchedStore) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if r := s.fetcher.readOf(ctx); r != nil {
		r.root.CompareAndSwap(nil, &c)
	}
	block, err := s.Blockstore.Get(ctx, c)
	if err == nil {
		if w := s.fetcher.walkOf(ctx); w != nil {
			w.foundAtHome(block)
		}
	}
	return block, err
}

type service struct {
	source exchange.SessionExchange
	caller
}

func (s service) NotifyNewBlocks(ctx context.Context, blocks ...blockformat.Block) error {
	return s.source.NotifyNewBlocks(ctx, blocks...)
}

func (s service) Close() error { return s.source.Close() }

func (s service) NewSession(ctx context.Context) exchange.Fetcher {
	return caller{s.fetcher, sync.OnceValue(func() exchange.Fetcher { return s.source.NewSession(ctx) })}
}

// A caller passes each call to the walk or the read that it belongs to.
type caller struct {
	fetcher *Fetcher
	// otherwise is for a call that belongs to none.
	otherwise func() exchange.Fetcher
}

func (c caller) from(ctx context.Context) exchange.Fetcher {
	if w := c.fetcher.walkOf(ctx); w != nil {
		return w
	}
	if r := c.fetcher.readOf(ctx); r != nil {
		return c.fetcher.sessionOf(r)
	}
	return c.otherwise()
}
