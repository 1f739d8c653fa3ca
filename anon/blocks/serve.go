package blocks

import (
	"context"
	"math/rand/v2"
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
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A relay has at most this many batches on their way to it, for one circuit and for all.
// A reader that does not take them holds up only itself, until it is cut off.
const (
	fetchSize         = 8 // blocks in a batch, which is one Bitswap request
	batchesPerCircuit = 4
	batchesInAll      = 32
	// patience is how long a batch may bring nothing before it yields to another's.
	patience = 2 * time.Second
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
	batches := &seats{room: room.Room[peer.ID]{Size: batchesInAll, Patience: patience, Floor: batchesPerCircuit}}
	node.Handle(service, func(ctx context.Context, conn net.Conn) {
		ctx, cancel := context.WithCancel(ctx)
		// A Bitswap session that has no want when it first looks for providers waits for its next turn.
		session := sync.OnceValue(func() exchange.Fetcher { return from.NewSession(ctx) })
		r := &reader{conn: conn, cancel: cancel, session: session, local: local, writing: semaphore.NewWeighted(1)}
		var fetches sync.WaitGroup
		defer fetches.Wait()
		defer cancel()
		context.AfterFunc(ctx, func() { _ = conn.Close() })

		own := mux.Shared(ctx, func() *share { return &share{semaphore.NewWeighted(batchesPerCircuit)} })
		for {
			cids, ok := readWant(conn)
			if !ok {
				return
			}
			for batch := range slices.Chunk(cids, fetchSize) {
				if own.Acquire(ctx, 1) != nil {
					return
				}
				fetches.Go(func() {
					defer own.Release(1)
					r.answer(ctx, batches, batch)
				})
			}
		}
	})
}

// A share is one circuit's, however many streams that opens.
type share struct{ *semaphore.Weighted }

// seats are shared among the relays that circuits come from.
type seats struct {
	room    room.Room[peer.ID]
	waiting atomic.Int32
}

// await returns nil if ctx ends. While others wait, a holder's next batch waits with them,
// or it would get each seat that its last has left.
func (s *seats) await(ctx context.Context, evict func()) (seat *room.Seat) {
	via := mux.SessionOf(ctx).Via
	if s.waiting.Load() == 0 {
		seat = s.room.Enter(via, evict)
	}
	if seat == nil {
		s.waiting.Add(1)
		defer s.waiting.Add(-1)
	}
	for seat == nil && clock.Sleep(ctx, 20*time.Millisecond+rand.N(60*time.Millisecond)) {
		seat = s.room.Enter(via, evict)
	}
	return seat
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

type reader struct {
	conn    net.Conn
	cancel  context.CancelFunc
	session func() exchange.Fetcher
	local   Local
	writing *semaphore.Weighted
}

// send cuts the reader off if ctx ends while it does not take a block.
func (r *reader) send(ctx context.Context, msg *pb.Block) bool {
	if len(msg.Data) > maxBlock { // the reader would hang up on all its other blocks
		msg = &pb.Block{Cid: msg.Cid, Missing: true}
	}
	if r.writing.Acquire(ctx, 1) != nil {
		return false
	}
	defer r.writing.Release(1)
	defer context.AfterFunc(ctx, r.cancel)()
	_ = r.conn.SetWriteDeadline(time.Now().Add(2 * replyTimeout))
	if frame.Write(r.conn, msg) != nil {
		r.cancel()
	}
	return true
}

// answer answers once for each block.
func (r *reader) answer(ctx context.Context, batches *seats, cids []cid.Cid) {
	seated, evict := context.WithCancel(ctx)
	defer evict()
	seat := batches.await(ctx, evict)
	if seat == nil {
		return
	}
	lacking := cid.NewSet()
	for _, c := range cids {
		lacking.Add(c)
	}
	r.fetch(seated, lacking, func(c cid.Cid, data []byte) {
		if r.send(seated, &pb.Block{Cid: c.Bytes(), Data: data}) {
			lacking.Remove(c)
			seat.Touch()
		}
	})
	seat.Leave()
	for _, c := range lacking.Keys() {
		r.send(ctx, &pb.Block{Cid: c.Bytes(), Missing: true})
	}
}

// fetch gives each block that it finds to found, which takes it out of lacking.
func (r *reader) fetch(ctx context.Context, lacking *cid.Set, found func(cid.Cid, []byte)) {
	if r.local != nil {
		for _, c := range lacking.Keys() {
			if block, err := r.local.Get(ctx, c); err == nil {
				found(c, block.RawData())
			}
		}
	}
	if lacking.Len() == 0 {
		return
	}
	search, cancel := context.WithCancel(ctx)
	defer cancel()
	giveUp := time.AfterFunc(searchTimeout, cancel)
	defer giveUp.Stop()
	arrivals, err := r.session().GetBlocks(search, lacking.Keys())
	if err != nil {
		return
	}
	for block := range arrivals {
		if giveUp.Stop(); lacking.Has(block.Cid()) {
			found(block.Cid(), block.RawData())
		}
		giveUp.Reset(searchTimeout)
	}
}
