package reads

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

const (
	// The window is how far ahead of its reader a walk fetches. It grows by what is read, so
	// one that is guessed at, and begins with none, fetches ahead no more than has been read.
	firstWindow = 4 << 20
	maxWindow   = 16 << 20
	// minWeight is what the smallest block counts for in the window.
	minWeight = maxWindow / wantsPerWalk
	// So many blocks may be on their way.
	wantsPerWalk = 256
	wantsInAll   = 768
	// The links of a block that lands push those after it out of the window, which then fills
	// again. This leaves room for that at a few levels of folders.
	maxUnread = 4 * wantsPerWalk
	// A block that takes longer than late narrows the window. Blocks may come in any
	// order, so on a slow link the reader would wait for all of it.
	late = 2 * time.Second
)

// A walk fetches for one reader, in one session of the exchange. It asks for more only
// when the reader misses a block or one arrives, and so stops when the reader does.
type walk struct {
	fetcher *Fetcher
	ctx     context.Context
	read    *Read

	mu     sync.Mutex
	plan   plan
	window int64
	wants  int
	// leeway is how many blocks may have been fetched ahead and not been read. It grows as the window does.
	leeway int
}

// beginWalk returns a walk that ends with ctx.
func (f *Fetcher) beginWalk(ctx context.Context, r *Read) *walk {
	w := &walk{fetcher: f, ctx: ctx, read: r, plan: plan{scope: r.scope, steps: map[cid.Cid]*step{}, memory: f.memory}}
	if r.scope != Part {
		w.window, w.leeway = firstWindow, maxUnread
	}
	context.AfterFunc(ctx, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.plan.clear()
	})
	return w
}

func (w *walk) session() exchange.Fetcher { return w.fetcher.sessionOf(w.read) }

// Err is for [errorOf].
func (w *walk) Err() error { return errorOf(w.session()) }

// update changes the plan, unless the walk has ended.
func (w *walk) update(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx.Err() == nil {
		change()
	}
}

func (w *walk) foundAtHome(block blockformat.Block) {
	w.update(func() { w.plan.reach(block.Cid()) })
	w.handOver(block)
}

func (w *walk) handOver(block blockformat.Block) {
	w.update(func() {
		if w.plan.read(block) {
			w.window, w.leeway = min(maxWindow, w.window+weightOf(block)), min(maxUnread, w.leeway+1)
		}
	})
}

// claim returns the steps of those blocks that are fetched ahead, and leaves the rest to the reader.
func (w *walk) claim(cids ...cid.Cid) map[cid.Cid]*step {
	claimed := map[cid.Cid]*step{}
	w.update(func() {
		for _, c := range cids {
			if s := w.plan.reach(c); s != nil && s.state == ahead {
				s.awaited, claimed[c] = true, s
			} else if s != nil {
				s.state = left
			}
		}
		w.advance()
	})
	if session, ok := w.session().(aheadSession); ok {
		for c := range claimed {
			session.Reach(c)
		}
	}
	return claimed
}

func (w *walk) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return w.get(ctx, c, w.claim(c)[c])
}

// get takes a block from its step, or fetches it if there is none or that has failed.
func (w *walk) get(ctx context.Context, c cid.Cid, s *step) (block blockformat.Block, err error) {
	if s != nil {
		select {
		case <-s.landed:
			block = s.block
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if block == nil {
		block, err = w.session().GetBlock(ctx, c)
		if err != nil {
			return nil, err
		}
	}
	w.handOver(block)
	return block, nil
}

func (w *walk) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	claimed := w.claim(cids...)
	var rest []cid.Cid
	for _, c := range cids {
		if claimed[c] == nil {
			rest = append(rest, c)
		}
	}
	var fetches sync.WaitGroup
	out := make(chan blockformat.Block, len(cids))
	if len(rest) > 0 {
		arrivals, err := w.session().GetBlocks(ctx, rest)
		if err != nil {
			return nil, err
		}
		fetches.Go(func() {
			for block := range arrivals {
				w.handOver(block)
				out <- block
			}
		})
	}
	for c, s := range claimed {
		fetches.Go(func() {
			if block, err := w.get(ctx, c, s); err == nil {
				out <- block
			}
		})
	}
	go func() {
		fetches.Wait()
		close(out)
	}()
	return out, nil
}

// advance asks for what has come within the window. It needs the lock.
func (w *walk) advance() {
	var (
		batch            []*step
		distance, weight int64
	)
	for s := range w.plan.all {
		if distance >= w.window || w.wants+len(batch) == wantsPerWalk || w.plan.unread+len(batch) >= w.leeway {
			// More will come within it. A circuit's last relay has room for only a few requests.
			if weight < w.window/4 && w.wants > 0 {
				return
			}
			break
		}
		distance += s.weight
		if s.state != planned {
			continue
		}
		if has, err := w.fetcher.config.Store.Has(w.ctx, s.cid); has || err != nil {
			s.state = atHome
		} else {
			batch, weight = append(batch, s), weight+s.weight
		}
	}
	lacking := map[cid.Cid]*step{}
	var cids []cid.Cid
	for _, s := range batch {
		if !w.fetcher.wants.TryAcquire(1) {
			break
		}
		s.state, s.landed = ahead, make(chan struct{})
		lacking[s.cid], cids = s, append(cids, s.cid)
	}
	w.plan.unread += len(cids)
	w.wants += len(cids)
	if len(cids) == 0 {
		return
	}
	// The session must know of a block before the reader can reach it. Circuits take their time.
	if session, ok := w.session().(aheadSession); ok {
		arrivals, err := session.GetAhead(w.ctx, cids)
		go w.receive(lacking, arrivals, err)
		return
	}
	go func() {
		arrivals, err := w.session().GetBlocks(w.ctx, cids)
		w.receive(lacking, arrivals, err)
	}()
}

// receive lands the steps of one fetch.
func (w *walk) receive(lacking map[cid.Cid]*step, arrivals <-chan blockformat.Block, err error) {
	began := time.Now()
	if err == nil {
		for block := range arrivals {
			if s := lacking[block.Cid()]; s != nil {
				delete(lacking, s.cid)
				w.land(s, block, time.Since(began))
			}
		}
	}
	for _, s := range lacking {
		w.land(s, nil, 0)
	}
}

// land ends the fetch of a step, with its block or nil.
func (w *walk) land(s *step, block blockformat.Block, took time.Duration) {
	defer close(s.landed)
	w.fetcher.wants.Release(1)
	w.update(func() {
		switch w.wants--; {
		case w.plan.steps[s.cid] != s: // the reader has got it otherwise
			s.block = block
		case block == nil || !w.plan.hold(s, block):
			s.state, w.window = left, 0
			w.plan.unread--
		case took > late:
			w.window = max(0, w.window-2*s.weight)
		}
		w.advance()
	})
}
