// Package blocks fetches IPFS blocks through circuits. The last relay fetches for
// the reader, who checks each block against its hash, and turns to another circuit
// when one withholds. That relay learns what is read, and not by whom.
package blocks

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
)

const (
	service = "skipstone/blocks/1"
	// maxBlock is the most that a Bitswap message holds, and maxFrame leaves room for the CID.
	maxBlock = 4 << 20
	maxFrame = maxBlock + 1<<10
	// maxWants is how many blocks one request asks for. All are on their way at once.
	maxWants = 256
	// A relay gives up when it has found nothing for searchTimeout, and a reader on
	// a relay that has said nothing for a little longer.
	searchTimeout = 5 * time.Second
	replyTimeout  = 3 * searchTimeout
	// maxCircuits is how many relays may fail to bring a block. Each learns its CID.
	maxCircuits = 4
)

// An Exchange fetches blocks anonymously. It sends no want of its own, and tells
// nobody of the blocks that it has.
//
// Each session, and each call outside one, has circuits of its own. To share them among
// related reads, give their contexts one label with [anon.Isolate].
type Exchange struct{ node *anon.Node }

var _ exchange.SessionExchange = Exchange{}

// NewExchange returns an exchange on the node's circuits.
func NewExchange(node *anon.Node) Exchange { return Exchange{node} }

// NewSession returns a fetcher for related blocks, whose relay then looks for
// providers only once. It ends with ctx.
func (e Exchange) NewSession(ctx context.Context) exchange.Fetcher { return e.session(ctx) }

func (e Exchange) session(ctx context.Context) *session {
	s := &session{node: e.node, ctx: ctx, label: circuit.LabelOf(ctx)}
	if s.label == "" {
		s.label = circuit.Label("session " + rand.Text())
	}
	return s
}

// GetBlock fetches one block. The error wraps [anon.ErrNoCircuit], or is that of
// [ipld.IsNotFound] if several relays have not found it.
func (e Exchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	return e.NewSession(ctx).GetBlock(ctx, c)
}

// GetBlocks fetches blocks, in any order, and closes the channel when no more can be had.
func (e Exchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	ctx, cancel := context.WithCancel(ctx)
	return e.session(ctx).stream(ctx, cids, cancel)
}

// NotifyNewBlocks tells nobody.
func (Exchange) NotifyNewBlocks(context.Context, ...blockformat.Block) error { return nil }

// Close leaves the node open.
func (Exchange) Close() error { return nil }

type session struct {
	node  *anon.Node
	ctx   context.Context
	label circuit.Label

	mu      sync.Mutex
	current *pipe
}

func (s *session) GetBlock(ctx context.Context, c cid.Cid) (block blockformat.Block, err error) {
	err = s.fetch(ctx, []cid.Cid{c}, func(b blockformat.Block) { block = b })
	return block, err
}

func (s *session) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.stream(ctx, cids, func() {})
}

func (s *session) stream(ctx context.Context, cids []cid.Cid, done func()) (<-chan blockformat.Block, error) {
	// The channel has no room for an error, so find out now whether there is a circuit.
	if _, err := s.pipe(ctx, nil); err != nil {
		done()
		return nil, err
	}
	out := make(chan blockformat.Block)
	go func() {
		defer done()
		defer close(out)
		for batch := range slices.Chunk(cids, maxWants) {
			_ = s.fetch(ctx, batch, func(b blockformat.Block) {
				select {
				case out <- b:
				case <-ctx.Done():
				}
			})
		}
	}()
	return out, nil
}

// fetch gets at most maxWants blocks, by as many circuits as it takes.
func (s *session) fetch(ctx context.Context, cids []cid.Cid, each func(blockformat.Block)) error {
	lacking := cid.NewSet()
	for _, c := range cids {
		lacking.Add(c)
	}
	var failed []*anon.Circuit
	for fruitless := 0; lacking.Len() > 0; fruitless++ {
		if fruitless == maxCircuits {
			return fmt.Errorf("through %d circuits: %w: no relay found it in time, or it is over %d MiB", maxCircuits, ipld.ErrNotFound{Cid: lacking.Keys()[0]}, maxBlock>>20)
		}
		p, err := s.pipe(ctx, failed)
		if err != nil {
			return err
		}
		wanted := slices.DeleteFunc(slices.Clone(cids), func(c cid.Cid) bool { return !lacking.Has(c) })
		p.fetch(ctx, wanted, func(b blockformat.Block) {
			fruitless = -1
			lacking.Remove(b.Cid())
			each(b)
		})
		if ctx.Err() != nil {
			return ctx.Err()
		}
		failed = append(failed, p.circuit)
	}
	return nil
}

// pipe returns the session's pipe, or a new one if that is broken or to be avoided.
func (s *session) pipe(ctx context.Context, avoid []*anon.Circuit) (*pipe, error) {
	s.mu.Lock()
	p := s.current
	s.mu.Unlock()
	if p != nil && !p.isBroken() && !slices.Contains(avoid, p.circuit) {
		return p, nil
	}
	if p != nil && !p.isIdle() {
		avoid = append(avoid, p.circuit)
	}
	var conn net.Conn
	var c *anon.Circuit
	for err := errors.ErrUnsupported; err != nil; avoid = append(avoid, c) {
		if c, err = s.node.Circuit(circuit.WithLabel(ctx, s.label), avoid...); err != nil {
			return nil, err
		}
		conn, err = c.Open(ctx, service)
	}
	p = newPipe(s.ctx, c, conn)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current = p
	return p, nil
}
