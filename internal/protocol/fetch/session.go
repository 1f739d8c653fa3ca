package fetch

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/lists"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch/schedule"
)

// callWindow is how many of one call's blocks are wanted, or wait for its caller, at a time.
const callWindow = 256

var errClosed = errors.New("the block exchange is closed")

// A Session fetches related blocks, and asks a peer that has one for the others.
type Session struct {
	exchange *Exchange
	ctx      context.Context
	quiet    bool
	reader   *schedule.Reader
	// kept are the peers whose connections it protects, under its tag. The exchange's lock guards them.
	kept map[peer.ID]bool
	tag  string
}

// A call is one request to a session.
type call struct {
	session *Session
	awaited bool
	// unasked are the blocks that wait for room in the window.
	unasked []cid.Cid
	// arrivals has room for all that are wanted.
	arrivals chan blockformat.Block
	// needs are those that have not ended. The exchange's lock guards them.
	needs map[*schedule.Need]bool
}

// NewSession returns a [*Session] that ends with ctx.
func (x *Exchange) NewSession(ctx context.Context) exchange.Fetcher { return x.open(ctx, false) }

// GetBlock waits for a block until ctx ends.
func (x *Exchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return x.getBlock(ctx, c, false)
}

// GetBlocks sends blocks as they come, and closes the channel after the last, or when ctx ends.
func (x *Exchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return x.getBlocks(ctx, cids, false), nil
}

// ForOthers returns the exchange as a last relay uses it. It asks only the providers that its
// searches name, since a broadcast would show a reader's guard what is wanted, and when.
func (x *Exchange) ForOthers() exchange.SessionExchange { return forOthers{x} }

type forOthers struct{ x *Exchange }

func (f forOthers) NewSession(ctx context.Context) exchange.Fetcher { return f.x.open(ctx, true) }

func (f forOthers) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return f.x.getBlock(ctx, c, true)
}

func (f forOthers) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return f.x.getBlocks(ctx, cids, true), nil
}

func (forOthers) NotifyNewBlocks(context.Context, ...blockformat.Block) error { return nil }
func (forOthers) Close() error                                                { return nil }

func (x *Exchange) getBlock(ctx context.Context, c cid.Cid, quiet bool) (blockformat.Block, error) {
	ctx, end := context.WithCancel(ctx)
	defer end()
	return x.open(ctx, quiet).GetBlock(ctx, c)
}

func (x *Exchange) getBlocks(ctx context.Context, cids []cid.Cid, quiet bool) <-chan blockformat.Block {
	ctx, end := context.WithCancel(ctx)
	return x.open(ctx, quiet).stream(ctx, cids, true, end)
}

func (x *Exchange) open(ctx context.Context, quiet bool) *Session {
	s := &Session{exchange: x, ctx: ctx, quiet: quiet, kept: map[peer.ID]bool{}, tag: "skipstone-fetch-" + rand.Text()}
	x.update(func(time.Time) { s.reader = x.schedule.Open(quiet) })
	context.AfterFunc(ctx, func() {
		x.update(func(now time.Time) {
			x.schedule.Close(now, s.reader)
			for id := range s.kept {
				x.network.Unprotect(id, s.tag)
			}
		})
	})
	return s
}

// keep protects the connection to a peer that has sent a block. It needs the exchange's lock.
func (s *Session) keep(id peer.ID) {
	if !s.kept[id] {
		s.kept[id] = true
		s.exchange.network.Protect(id, s.tag)
	}
}

// GetBlock waits for a block until ctx or the session ends.
func (s *Session) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if block := <-s.stream(ctx, []cid.Cid{c}, true, func() {}); block != nil {
		return block, nil
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	} else if s.ctx.Err() != nil {
		return nil, s.ctx.Err()
	}
	return nil, errClosed
}

// GetBlocks is as [Exchange.GetBlocks].
func (s *Session) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.stream(ctx, cids, true, func() {}), nil
}

// GetAhead is GetBlocks for blocks that nobody waits for yet, which come after all others.
func (s *Session) GetAhead(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.stream(ctx, cids, false, func() {}), nil
}

// Reach notes that the reader has come to a block, which it may have at home or be fetching ahead.
func (s *Session) Reach(c cid.Cid) {
	s.exchange.update(func(time.Time) { s.exchange.schedule.Reach(s.reader, c) })
}

func (s *Session) stream(ctx context.Context, cids []cid.Cid, awaited bool, done func()) <-chan blockformat.Block {
	c := &call{session: s, awaited: awaited, unasked: lists.Distinct(cids), needs: map[*schedule.Need]bool{}}
	left := len(c.unasked)
	c.arrivals = make(chan blockformat.Block, min(left, callWindow))
	c.ask(ctx, callWindow)

	out := make(chan blockformat.Block)
	go func() {
		defer done()
		defer close(out)
		defer c.end()
		for ; left > 0 && c.pass(ctx, out); left-- {
			c.ask(ctx, 1)
		}
	}()
	return out
}

// pass moves one block to the caller, and reports false if the call is over before that.
func (c *call) pass(ctx context.Context, out chan<- blockformat.Block) bool {
	var block blockformat.Block
	var to chan<- blockformat.Block
	for from := c.arrivals; ; from, to = nil, out {
		select {
		case block = <-from:
		case to <- block:
			return true
		case <-ctx.Done():
			return false
		case <-c.session.ctx.Done():
			return false
		case <-c.session.exchange.work.Done():
			return false
		}
	}
}

// ask wants the next so many blocks.
func (c *call) ask(ctx context.Context, count int) {
	next := c.unasked[:min(count, len(c.unasked))]
	if len(next) == 0 {
		return
	}
	c.unasked = c.unasked[len(next):]
	s, x := c.session, c.session.exchange
	x.update(func(now time.Time) {
		for _, id := range next {
			if block := emptyBlock(id); block != nil {
				c.arrivals <- block
			} else if s.ctx.Err() == nil { // or its reader may be closed
				need := x.schedule.Want(now, s.reader, id, c.awaited)
				c.needs[need] = true
				x.waiting[need] = c
			}
		}
	})
	if s.quiet || x.store == nil {
		return
	}
	// One that was stored after the caller had looked, and before it was wanted, would never come.
	for _, id := range next {
		if has, _ := x.store.Has(ctx, id); has {
			if block, err := x.store.Get(ctx, id); err == nil {
				x.stored(block)
			}
		}
	}
}

func (c *call) end() {
	x := c.session.exchange
	x.update(func(now time.Time) {
		for need := range c.needs {
			x.schedule.Drop(now, need)
			delete(x.waiting, need)
		}
	})
}

// handOver gives a block to the call of a need that has ended. It needs the lock.
func (x *Exchange) handOver(need *schedule.Need, block blockformat.Block) {
	c := x.waiting[need]
	delete(x.waiting, need)
	delete(c.needs, need)
	c.arrivals <- block
}

// emptyBlock returns nil unless c is the hash of no bytes. Stock Bitswap never serves that block.
func emptyBlock(c cid.Cid) blockformat.Block {
	if sum, err := c.Prefix().Sum(nil); err != nil || !sum.Equals(c) {
		return nil
	}
	block, _ := blockformat.NewBlockWithCid([]byte{}, c) // the hash has been checked
	return block
}
