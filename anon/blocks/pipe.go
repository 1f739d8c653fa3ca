package blocks

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// idleLimit is how long a pipe stays unused. A session may last as long as its program.
const idleLimit = 30 * time.Second

// Why a pipe ends, besides the errors of its connection.
var (
	errIdle = errors.New("the pipe is unused")
	errSlow = errors.New("the relay has fallen behind")
	errLie  = errors.New("the relay has lied")
)

// A pipe is a reader's connection to one relay, which many fetches share.
type pipe struct {
	circuit *anon.Circuit
	// grace is how far the relay may fall behind.
	grace time.Duration
	ctx   context.Context
	end   context.CancelCauseFunc
	wake  chan struct{}

	mu     sync.Mutex
	debts  debts
	unsent [][]byte
	used   time.Time
}

// An answer is what a relay has said of a block, which is nil if it is missing.
type answer struct {
	cid   cid.Cid
	block blockformat.Block
	took  time.Duration
}

func newPipe(ctx context.Context, c *anon.Circuit, grace time.Duration) *pipe {
	p := &pipe{circuit: c, grace: grace, wake: make(chan struct{}, 1), debts: debts{owed: map[cid.Cid]debt{}}, used: time.Now()}
	p.ctx, p.end = context.WithCancelCause(ctx)
	return p
}

// run gives each answer to heard, which must not block, and returns why the pipe has ended.
func (p *pipe) run(heard func(answer)) error {
	conn, err := p.circuit.Open(p.ctx, service)
	if err == nil {
		context.AfterFunc(p.ctx, func() { circuit.Abort(conn) })
		go p.write(conn)
		go p.watch()
	}
	for err == nil {
		err = p.read(conn, heard)
	}
	p.end(err)
	return context.Cause(p.ctx)
}

// ask notes a want, which the next flush sends.
func (p *pipe) ask(c cid.Cid) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.debts.add(c) {
		p.unsent = append(p.unsent, c.Bytes())
	}
}

func (p *pipe) flush() { clock.Nudge(p.wake) }

func (p *pipe) write(conn net.Conn) {
	for clock.Await(p.ctx, p.wake) {
		p.mu.Lock()
		unsent := p.unsent
		p.unsent = nil
		p.mu.Unlock()
		for cids := range slices.Chunk(unsent, maxWants) {
			if err := frame.Write(conn, &pb.Want{Cids: cids, Patient: true}); err != nil {
				p.end(err)
				return
			}
		}
	}
}

func (p *pipe) read(conn net.Conn, heard func(answer)) error {
	var msg pb.Block
	if err := frame.Read(conn, maxFrame, &msg); err != nil || len(msg.Cid) == 0 {
		return err // without a CID, the relay says that it is at work
	}
	c, err := cid.Cast(msg.Cid)
	if err != nil || msg.Missing && len(msg.Data) > 0 {
		return errLie
	}
	p.mu.Lock()
	took, owed := p.debts.settle(c, len(msg.Data))
	p.used = time.Now()
	p.mu.Unlock()
	if !owed {
		return errLie
	}
	var block blockformat.Block
	if !msg.Missing {
		if sum, err := c.Prefix().Sum(msg.Data); err != nil || !sum.Equals(c) {
			return errLie
		}
		block, _ = blockformat.NewBlockWithCid(msg.Data, c) // the hash has been checked
	}
	heard(answer{c, block, took})
	return nil
}

// watch ends a pipe that is idle or slow. Silence ends the whole circuit, and is held against the guard.
func (p *pipe) watch() {
	for clock.Sleep(p.ctx, time.Second) {
		p.mu.Lock()
		p.debts.reckon()
		idle := len(p.debts.owed) == 0 && time.Since(p.used) >= idleLimit
		behind, waited := p.debts.behind, time.Since(p.debts.since)
		p.mu.Unlock()
		switch {
		case idle:
			p.end(errIdle)
		case behind >= p.grace:
			p.end(errSlow)
		case waited >= replyTimeout:
			(*circuit.Circuit)(p.circuit).Overdue(replyTimeout)
		}
	}
}
