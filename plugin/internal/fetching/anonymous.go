package fetching

import (
	"context"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

// anonymousExchange is where an anonymous node gets its blocks. Like the router, it
// is made before the member, and waits for it.
type anonymousExchange struct {
	blocks.Exchange // for the methods that do nothing
	members         *membership.Supervisor
}

func (e anonymousExchange) ready(ctx context.Context) (exchange.SessionExchange, error) {
	layers, err := e.members.Wait(ctx)
	if err != nil {
		return nil, err
	}
	return blocks.NewExchange(layers.Anon), nil
}

func (e anonymousExchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	ready, err := e.ready(ctx)
	if err != nil {
		return nil, err
	}
	return ready.GetBlock(membership.ByContent(ctx), c)
}

func (e anonymousExchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	ready, err := e.ready(ctx)
	if err != nil {
		return nil, err
	}
	return ready.GetBlocks(membership.ByContent(ctx), cids)
}

func (e anonymousExchange) NewSession(ctx context.Context) exchange.Fetcher {
	ready, err := e.ready(ctx)
	if err != nil {
		return e // which gives the error
	}
	return ready.NewSession(membership.ByContent(ctx))
}
