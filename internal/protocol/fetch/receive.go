package fetch

import (
	"context"
	"time"

	"github.com/ipfs/boxo/bitswap/message"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
)

// A receiver passes what the network hears to boxo's Bitswap, and to the scheduler.
type receiver struct{ *Exchange }

func (r receiver) ReceiveError(err error) { r.Bitswap.ReceiveError(err) }

func (r receiver) PeerConnected(id peer.ID) { r.Bitswap.PeerConnected(id) }

func (r receiver) PeerDisconnected(id peer.ID) {
	r.Bitswap.PeerDisconnected(id)
	r.answers.drop(id)
	r.lost(id)
}

// ReceiveMessage relies on boxo to name each block by the hash of its bytes. So wrong bytes
// are a block that nobody wants.
func (r receiver) ReceiveMessage(ctx context.Context, from peer.ID, m message.BitSwapMessage) {
	r.Bitswap.ReceiveMessage(ctx, from, m)
	blocks, haves, dontHaves := m.Blocks(), m.Haves(), m.DontHaves()
	if len(blocks)+len(haves)+len(dontHaves) == 0 {
		return
	}
	var wanted []blockformat.Block
	r.update(func(now time.Time) {
		for _, c := range haves {
			r.schedule.Have(now, from, c)
		}
		for _, c := range dontHaves {
			r.schedule.DontHave(now, from, c)
		}
		for _, block := range blocks {
			if r.take(now, from, block) {
				wanted = append(wanted, block)
			}
		}
	})
	metrics.BlocksFetched.WithLabelValues("wanted").Add(float64(len(wanted)))
	metrics.BlocksFetched.WithLabelValues("unwanted").Add(float64(len(blocks) - len(wanted)))
	if r.Bitswap.Server != nil {
		r.Bitswap.ReceivedBlocks(from, wanted)
	}
}

// take reports whether a block was wanted. It needs the lock.
func (x *Exchange) take(now time.Time, from peer.ID, block blockformat.Block) bool {
	needs := x.schedule.Block(now, from, block.Cid())
	for _, need := range needs {
		x.waiting[need].session.keep(from)
		x.handOver(need, block)
	}
	if len(needs) == 0 {
		x.duplicates.Blocks++
		x.duplicates.Bytes += uint64(len(block.RawData()))
	}
	return len(needs) > 0
}
