package plugin

import (
	"context"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon/blocks"
)

// anonymousExchange is where an anonymous node gets its blocks. Like the router, it
// is made before the member, and waits for it.
type anonymousExchange struct {
	blocks.Exchange // for the methods that do nothing
	router          *router
}

func (e anonymousExchange) ready(ctx context.Context) (exchange.SessionExchange, error) {
	m, err := e.router.wait(ctx)
	if err != nil {
		return nil, err
	}
	return blocks.NewExchange(m.anon), nil
}

func (e anonymousExchange) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	ready, err := e.ready(ctx)
	if err != nil {
		return nil, err
	}
	return ready.GetBlock(ctx, c)
}

func (e anonymousExchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	ready, err := e.ready(ctx)
	if err != nil {
		return nil, err
	}
	return ready.GetBlocks(ctx, cids)
}

func (e anonymousExchange) NewSession(ctx context.Context) exchange.Fetcher {
	ready, err := e.ready(ctx)
	if err != nil {
		return e // which gives the error
	}
	return ready.NewSession(ctx)
}

// directDiscovery is how Bitswap finds providers. On an anonymous node it fetches
// only for others, and does that in the open like any other last relay.
type directDiscovery struct{ router *router }

func (d directDiscovery) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	m, err := d.router.wait(ctx)
	if err != nil {
		return noProviders()
	}
	return m.dht.FindProvidersAsync(ctx, c, count)
}

func noProviders() <-chan peer.AddrInfo {
	none := make(chan peer.AddrInfo)
	close(none)
	return none
}
