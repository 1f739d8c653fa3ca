package blocks

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/verifcid"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A relay has at most this many blocks on their way to it, for one reader and for
// all. A reader that does not take them holds up only itself, until it is cut off.
const (
	blocksPerReader = 32
	blocksInAll     = 256
	fetchSize       = 8 // blocks in one Bitswap request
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
	inAll := semaphore.NewWeighted(blocksInAll)
	node.Handle(service, func(ctx context.Context, conn net.Conn) {
		ctx, cancel := context.WithCancel(ctx)
		r := &reader{conn: conn, cancel: cancel, session: from.NewSession(ctx), local: local, writing: semaphore.NewWeighted(1)}
		var fetches sync.WaitGroup
		defer fetches.Wait()
		defer cancel()
		context.AfterFunc(ctx, func() { _ = conn.Close() })

		own := semaphore.NewWeighted(blocksPerReader)
		for {
			cids, ok := readWant(conn)
			if !ok {
				return
			}
			for batch := range slices.Chunk(cids, fetchSize) {
				n := int64(len(batch))
				if own.Acquire(ctx, n) != nil || inAll.Acquire(ctx, n) != nil {
					return
				}
				fetches.Go(func() {
					defer own.Release(n)
					defer inAll.Release(n)
					r.fetch(ctx, batch)
				})
			}
		}
	})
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
	session exchange.Fetcher
	local   Local
	writing *semaphore.Weighted
}

func (r *reader) send(ctx context.Context, msg *pb.Block) {
	if len(msg.Data) > maxBlock { // the reader would hang up on all its other blocks
		msg = &pb.Block{Cid: msg.Cid, Missing: true}
	}
	if r.writing.Acquire(ctx, 1) != nil {
		return
	}
	defer r.writing.Release(1)
	_ = r.conn.SetWriteDeadline(time.Now().Add(2 * replyTimeout))
	if frame.Write(r.conn, msg) != nil {
		r.cancel()
	}
}

// fetch answers once for each block.
func (r *reader) fetch(ctx context.Context, cids []cid.Cid) {
	lacking := cid.NewSet()
	for _, c := range cids {
		if r.local != nil {
			if block, err := r.local.Get(ctx, c); err == nil {
				r.send(ctx, &pb.Block{Cid: c.Bytes(), Data: block.RawData()})
				continue
			}
		}
		lacking.Add(c)
	}
	if lacking.Len() == 0 {
		return
	}
	search, cancel := context.WithCancel(ctx)
	defer cancel()
	giveUp := time.AfterFunc(searchTimeout, cancel)
	defer giveUp.Stop()
	if found, err := r.session.GetBlocks(search, lacking.Keys()); err == nil {
		for block := range found {
			if giveUp.Stop(); lacking.Has(block.Cid()) {
				lacking.Remove(block.Cid())
				r.send(ctx, &pb.Block{Cid: block.Cid().Bytes(), Data: block.RawData()})
			}
			giveUp.Reset(searchTimeout)
		}
	}
	for _, c := range lacking.Keys() {
		r.send(ctx, &pb.Block{Cid: c.Bytes(), Missing: true})
	}
}
