package fetching

import (
	"context"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// Blockstore returns the store for Kubo's block service. It tells the queue which blocks are
// stored only because they have been read.
func (p *Pipeline) Blockstore(queue *announce.Queue) blockstore.Blockstore {
	return copyingStore{p.Reads.Blockstore(), p.Reads, queue}
}

type copyingStore struct {
	blockstore.Blockstore
	fetcher *reads.Fetcher
	queue   *announce.Queue
}

func (s copyingStore) Put(ctx context.Context, block blockformat.Block) error {
	if !s.fetcher.Follows(ctx) {
		return s.Blockstore.Put(ctx, block)
	}
	return s.queue.StoreCopy(block.Cid().Hash(), func() error { return s.Blockstore.Put(ctx, block) })
}

// A listedExchange does not offer an unlisted block to the peers who wait for it, when Kubo writes it again.
type listedExchange struct {
	*fetch.Exchange
	unlisted *unlisted.Set
}

func (e listedExchange) NotifyNewBlocks(ctx context.Context, blocks ...blockformat.Block) error {
	listed := slices.DeleteFunc(slices.Clone(blocks), func(b blockformat.Block) bool { return e.unlisted.Has(b.Cid().Hash()) })
	return e.Exchange.NotifyNewBlocks(ctx, listed...)
}
