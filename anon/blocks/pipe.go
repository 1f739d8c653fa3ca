package blocks

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A pipe is a reader's connection to one relay, which many fetches share.
type pipe struct {
	circuit *anon.Circuit
	conn    net.Conn
	broken  chan struct{}
	writing *semaphore.Weighted

	mu      sync.Mutex
	waiting map[cid.Cid][]chan<- blockformat.Block // each gets the block, or nil
	heard   time.Time
	idle    bool // closed for want of use
}

// idleLimit is how long a pipe stays unused. A session may last as long as its program.
const idleLimit = 30 * time.Second

func newPipe(ctx context.Context, c *anon.Circuit, conn net.Conn) *pipe {
	p := &pipe{circuit: c, conn: conn, broken: make(chan struct{}), writing: semaphore.NewWeighted(1), waiting: map[cid.Cid][]chan<- blockformat.Block{}, heard: time.Now()}
	go func() {
		defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
		defer close(p.broken)
		defer conn.Close()
		for p.receive() {
		}
	}()
	go p.closeWhenIdle(ctx)
	return p
}

func (p *pipe) closeWhenIdle(ctx context.Context) {
	for clock.SleepOr(ctx, idleLimit, p.broken) && !p.isBroken() {
		p.mu.Lock()
		idle := len(p.waiting) == 0 && time.Since(p.heard) >= idleLimit
		p.idle = idle
		p.mu.Unlock()
		if idle {
			_ = p.conn.Close()
			return
		}
	}
}

func (p *pipe) isIdle() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.idle
}

func (p *pipe) isBroken() bool {
	select {
	case <-p.broken:
		return true
	default:
		return false
	}
}

// receive reports false if the relay has gone, or has sent what we did not ask for.
func (p *pipe) receive() bool {
	var msg pb.Block
	if frame.Read(p.conn, maxFrame, &msg) != nil {
		return false
	}
	c, err := cid.Cast(msg.Cid)
	p.mu.Lock()
	waiting := p.waiting[c]
	delete(p.waiting, c)
	p.heard = time.Now()
	p.mu.Unlock()
	if err != nil || waiting == nil {
		return false
	}
	var block blockformat.Block
	if !msg.Missing {
		if sum, err := c.Prefix().Sum(msg.Data); err != nil || !sum.Equals(c) {
			return false
		}
		block, _ = blockformat.NewBlockWithCid(msg.Data, c) // the hash has been checked
	}
	for _, arrivals := range waiting {
		arrivals <- block
	}
	return true
}

// fetch returns when the relay has answered for every block, or has failed.
func (p *pipe) fetch(ctx context.Context, cids []cid.Cid, each func(blockformat.Block)) {
	arrivals, want, asked := make(chan blockformat.Block, len(cids)), new(pb.Want), cid.NewSet()
	p.mu.Lock()
	for _, c := range cids {
		if !asked.Visit(c) {
			continue
		}
		if p.waiting[c] = append(p.waiting[c], arrivals); len(p.waiting[c]) == 1 {
			want.Cids = append(want.Cids, c.Bytes())
		}
	}
	p.mu.Unlock()
	_ = p.writing.Acquire(context.Background(), 1) // other fetches count on these wants; the deadline bounds the wait
	_ = p.conn.SetWriteDeadline(time.Now().Add(replyTimeout))
	err := frame.Write(p.conn, want)
	p.writing.Release(1)

	for left := asked.Len(); err == nil && left > 0; {
		select {
		case block := <-arrivals:
			if left--; block != nil {
				each(block)
			}
		case <-time.After(replyTimeout):
			p.mu.Lock()
			if time.Since(p.heard) >= replyTimeout { // and not just busy with other fetches
				err = context.DeadlineExceeded
			}
			p.mu.Unlock()
		case <-p.broken:
			return
		case <-ctx.Done():
			return
		}
	}
	if errors.Is(err, context.DeadlineExceeded) {
		(*circuit.Circuit)(p.circuit).Overdue(replyTimeout)
	}
	if err != nil {
		_ = p.conn.Close()
	}
}
