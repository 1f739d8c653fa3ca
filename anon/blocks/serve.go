package blocks

import (
	"context"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/verifcid"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/room"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/lists"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A relay has at most this many batches on their way to it, for one circuit and for all.
// A reader that does not take them holds up only itself, until it is cut off.
const (
	fetchSize         = 8 // blocks in a batch, which is one Bitswap request
	batchesPerCircuit = 4
	batchesInAll      = 32
	// turn is how long a batch keeps its seat while others wait. It then queues again.
	turn = 15 * time.Second
)

// A Local is blocks that a relay has, and would serve to anyone who asked.
type Local interface {
	Get(context.Context, cid.Cid) (blockformat.Block, error)
}

// Serve has a node fetch blocks for the readers whose circuits end at it, from an
// exchange such as a Bitswap client. It stores and announces none of them.
//
// Local may be nil, and must be for a node that reads anonymously: what it could
// answer at once would show what it has read.
func Serve(node *anon.Node, from exchange.SessionExchange, local Local) {
	node.Handle(service, newServer(from, local).serve)
}

func newServer(from exchange.SessionExchange, local Local) *server {
	return &server{
		from:     from,
		local:    local,
		seats:    room.Room[peer.ID]{Size: batchesInAll, Patience: turn, Floor: batchesPerCircuit},
		unseated: semaphore.NewWeighted(batchesInAll),
	}
}

type server struct {
	from  exchange.SessionExchange
	local Local
	// seats are shared among the relays that circuits come from.
	seats room.Room[peer.ID]
	// unseated bounds the blocks that are still being sent for batches that have lost their seats.
	unseated *semaphore.Weighted
	backlog  backlog
}

// A share is one circuit's, however many streams that opens.
type share struct{ *semaphore.Weighted }

// A reader is one stream, which ends with ctx.
type reader struct {
	*server
	*outbox
	session func() exchange.Fetcher
	batches atomic.Int32 // that it waits for
}

func (s *server) serve(ctx context.Context, conn net.Conn) {
	work := task.Within(ctx)
	defer work.Close()
	ctx = work
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	r := &reader{server: s, outbox: newOutbox(conn, work.Stop, s.unseated)}
	r.session = sync.OnceValue(func() exchange.Fetcher { return s.from.NewSession(ctx) })
	work.Go(func() { r.reassure(ctx) })
	own := mux.Shared(ctx, func() *share { return &share{semaphore.NewWeighted(batchesPerCircuit)} })
	for {
		cids, ok := readWant(conn)
		if !ok {
			return
		}
		for batch := range slices.Chunk(cids, fetchSize) {
			r.batches.Add(1)
			if own.Acquire(ctx, 1) != nil {
				return
			}
			work.Go(func() {
				defer r.batches.Add(-1)
				defer own.Release(1)
				r.answer(ctx, batch)
			})
		}
	}
}

func readWant(conn net.Conn) (cids []cid.Cid, ok bool) {
	var want pb.Want
	if frame.Read(conn, 256*maxWants, &want) != nil || len(want.Cids) > maxWants {
		return nil, false
	}
	for _, raw := range want.Cids {
		c, err := cid.Cast(raw)
		if err != nil || verifcid.ValidateCid(verifcid.DefaultAllowlist, c) != nil {
			return nil, false
		}
		cids = append(cids, c)
	}
	return cids, true
}

// reassure tells a reader that waits that its circuit works.
func (r *reader) reassure(ctx context.Context) {
	for clock.Sleep(ctx, searchTimeout) {
		if r.batches.Load() > 0 {
			r.send(ctx, new(pb.Block))
		}
	}
}

// answer answers once for each block.
func (r *reader) answer(ctx context.Context, cids []cid.Cid) {
	lacking, evicted := r.takeTurn(ctx, lists.Distinct(cids))
	for evicted && len(lacking) > 0 {
		lacking, evicted = r.takeTurn(ctx, lacking)
	}
	for _, c := range lacking {
		r.send(ctx, &pb.Block{Cid: c.Bytes(), Missing: true})
	}
}

// takeTurn waits for a seat, and sends the blocks that it then finds. It keeps their order, as
// the exchange takes a session's first want for the root of the others.
func (r *reader) takeTurn(ctx context.Context, cids []cid.Cid) (lacking []cid.Cid, evicted bool) {
	seated, evict := context.WithCancel(ctx)
	defer evict()
	seat := r.seats.Wait(ctx, mux.SessionOf(ctx).Via, evict)
	if seat == nil {
		return cids, false
	}
	defer seat.Leave()
	lacking = slices.Clone(cids)
	found := func(c cid.Cid, block blockformat.Block) {
		if i := slices.Index(lacking, c); i >= 0 && r.send(seated, &pb.Block{Cid: c.Bytes(), Data: block.RawData()}) {
			lacking = slices.Delete(lacking, i, i+1)
		}
	}
	if r.local != nil {
		for _, c := range cids {
			if block, err := r.local.Get(seated, c); err == nil {
				found(c, block)
			}
		}
	}
	if len(lacking) > 0 {
		r.search(seated, slices.Clone(lacking), found)
	}
	return lacking, seated.Err() != nil && ctx.Err() == nil
}

// search does not count the time that found takes. A guard could otherwise have us say that a
// block is missing, by holding up the one before.
func (r *reader) search(ctx context.Context, cids []cid.Cid, found func(cid.Cid, blockformat.Block)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	arrivals, err := r.session().GetBlocks(ctx, cids)
	if err != nil {
		return
	}
	for waited := time.Duration(0); ; {
		began := time.Now()
		block := r.next(arrivals)
		if block == nil {
			return
		}
		waited += time.Since(began)
		r.backlog.note(waited)
		found(block.Cid(), block)
	}
}

// next returns nil if no block comes in time.
func (r *reader) next(arrivals <-chan blockformat.Block) blockformat.Block {
	for waited := searchTimeout; ; waited += searchTimeout {
		select {
		case block := <-arrivals:
			return block
		case <-time.After(searchTimeout):
		}
		if !r.backlog.explains(waited) {
			return nil
		}
	}
}
