package reads

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

// This file ends a reader's wait with the cause, where the exchange would wait for ever.

// lookAgain is how often a wait that brings nothing is judged.
const lookAgain = 2 * time.Second

// errIncomplete is for an exchange that leaves a block out, and does not say why.
var errIncomplete = errors.New("some of the blocks were not found")

// A wait is the context of one call. If it is hopeless, it ends with that as its cause.
type wait struct {
	context.Context
	end      context.CancelCauseFunc
	hopeless func([]cid.Cid, time.Duration) error

	mu      sync.Mutex
	lacking *cid.Set
	since   time.Time
	timer   *time.Timer
}

func (f *Fetcher) await(ctx context.Context, cids ...cid.Cid) *wait {
	w := &wait{hopeless: f.config.Hopeless, lacking: cid.NewSet()}
	w.Context, w.end = context.WithCancelCause(ctx)
	for _, c := range cids {
		w.lacking.Add(c)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.since = time.Now()
	w.timer = time.AfterFunc(lookAgain, w.look)
	w.judge(0)
	return w
}

func (w *wait) look() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.Err() != nil {
		return
	}
	if !w.since.IsZero() {
		w.judge(time.Since(w.since))
	}
	w.timer.Reset(lookAgain)
}

func (w *wait) judge(waited time.Duration) {
	if w.hopeless == nil || w.lacking.Len() == 0 {
		return
	}
	if err := w.hopeless(w.lacking.Keys(), waited); err != nil {
		w.end(err)
	}
}

func (w *wait) close() {
	w.end(nil)
	w.timer.Stop()
}

// pass gives a block to the caller. The time that it takes to accept one is no part of the wait.
func (w *wait) pass(block blockformat.Block, out chan<- blockformat.Block) {
	w.mu.Lock()
	w.lacking.Remove(block.Cid())
	w.since = time.Time{}
	w.mu.Unlock()
	select {
	case out <- block:
	case <-w.Done():
	}
	w.mu.Lock()
	w.since = time.Now()
	w.mu.Unlock()
}

// failure returns the cause of a call's error, and leaves it with the read.
func (w *wait) failure(ctx context.Context, err error) error {
	if w.Err() != nil {
		err = context.Cause(w)
	}
	Blame(ctx, err)
	return err
}

func (c caller) GetBlock(ctx context.Context, id cid.Cid) (blockformat.Block, error) {
	w := c.fetcher.await(ctx, id)
	defer w.close()
	if w.Err() != nil {
		return nil, w.failure(ctx, nil)
	}
	block, err := c.from(ctx).GetBlock(w, id)
	if err != nil {
		return nil, w.failure(ctx, err)
	}
	return block, nil
}

func (c caller) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	w := c.fetcher.await(ctx, cids...)
	var from exchange.Fetcher
	var arrivals <-chan blockformat.Block
	err := w.Err()
	if err == nil {
		from = c.from(ctx)
		arrivals, err = from.GetBlocks(w, cids)
	}
	if err != nil {
		defer w.close()
		return nil, w.failure(ctx, err)
	}
	out := make(chan blockformat.Block)
	go func() {
		defer close(out)
		defer w.close()
		for block := range arrivals {
			w.pass(block, out)
		}
		if w.lacking.Len() > 0 {
			_ = w.failure(ctx, cmp.Or(errorOf(from), errIncomplete)) // the channel has no room for it
		}
	}()
	return out, nil
}

// errorOf returns why a session's GetBlocks has left a block out, if it says so, as a circuit's does.
func errorOf(session exchange.Fetcher) error {
	if telling, ok := session.(interface{ Err() error }); ok {
		return telling.Err()
	}
	return nil
}
