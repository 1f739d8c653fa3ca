package plugin

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

const (
	// isolationGrace is how long a fetch goes on without a block while no member can be
	// reached. A peer from outside the network may have it.
	isolationGrace = 8 * time.Second
	// publicGrace leaves the public routers their time.
	publicGrace = 30 * time.Second
)

// A watchedExchange fails, with the cause, where another would wait for ever because
// routing is out.
type watchedExchange struct {
	exchange.SessionExchange
	router *router
}

func (e watchedExchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return watchedFetcher{e.SessionExchange, e.router}.GetBlock(ctx, c)
}

func (e watchedExchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return watchedFetcher{e.SessionExchange, e.router}.GetBlocks(ctx, cids)
}

func (e watchedExchange) NewSession(ctx context.Context) exchange.Fetcher {
	return watchedFetcher{e.SessionExchange.NewSession(ctx), e.router}
}

type watchedFetcher struct {
	exchange.Fetcher
	router *router
}

func (f watchedFetcher) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	w := f.router.watchFetch(ctx)
	defer w.end(nil)
	if w.Err() == nil {
		if block, err := f.Fetcher.GetBlock(w, c); err == nil || w.Err() == nil {
			return block, err
		}
	}
	blame(ctx, context.Cause(w))
	return nil, context.Cause(w)
}

// GetBlocks blames every error, as the block service drops them.
func (f watchedFetcher) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	w := f.router.watchFetch(ctx)
	var found <-chan blockformat.Block
	err := context.Cause(w)
	if err == nil {
		found, err = f.Fetcher.GetBlocks(w, cids)
	}
	if err != nil {
		w.end(err)
		blame(ctx, context.Cause(w))
		return nil, context.Cause(w)
	}
	out := make(chan blockformat.Block)
	go func() {
		defer close(out)
		defer w.end(nil)
		lacking := cid.NewSet()
		for _, c := range cids {
			lacking.Add(c)
		}
		for block := range found {
			lacking.Remove(block.Cid())
			w.waiting.Store(false)
			select {
			case out <- block:
			case <-ctx.Done():
				return
			}
			w.progressed.Store(true)
			w.waiting.Store(true)
		}
		if err := context.Cause(w); err != nil && lacking.Len() > 0 {
			blame(ctx, err)
		} else if lacking.Len() > 0 && f.router.settings.anonymous {
			blame(ctx, errNotRelayed)
		}
	}()
	return out, nil
}

// A watch is the context of one fetch. It ends with the outage as its cause.
type watch struct {
	context.Context
	end                 context.CancelCauseFunc
	waiting, progressed atomic.Bool
}

func (r *router) watchFetch(ctx context.Context) *watch {
	w := new(watch)
	w.Context, w.end = context.WithCancelCause(ctx)
	w.waiting.Store(true)
	// Peers that are still connected might serve it, and then fetches would work or hang by luck.
	if m := r.running(); m != nil && m.lapsed() {
		if err := r.outage(m); err != nil {
			w.end(err)
			return w
		}
	}
	grace := isolationGrace
	if r.publicRouters() != nil {
		grace = publicGrace
	}
	go func() {
		const looks = 4
		ticks := time.Tick(grace / looks)
		for stuck := 0; ; {
			select {
			case <-ticks:
			case <-w.Done():
				return
			}
			var err error
			if m := r.running(); !w.progressed.Swap(false) && w.waiting.Load() && m != nil {
				err = r.outage(m)
			}
			if stuck++; err == nil {
				stuck = 0
			} else if stuck == looks {
				w.end(err)
			}
		}
	}()
	return w
}
