package fetching

import (
	"context"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// Blockstore returns the store for Kubo's block service.
func (p *Pipeline) Blockstore() blockstore.Blockstore { return p.Reads.Blockstore() }

// A listedExchange does not offer an unlisted block to the peers who wait for it, when Kubo writes it again.
type listedExchange struct {
	*fetch.Exchange
	unlisted *unlisted.Set
}

func (e listedExchange) NotifyNewBlocks(ctx context.Context, blocks ...blockformat.Block) error {
	listed := slices.DeleteFunc(slices.Clone(blocks), func(b blockformat.Block) bool { return e.unlisted.Has(b.Cid().Hash()) })
	return e.Exchange.NotifyNewBlocks(ctx, listed...)
}
