package plugin

import (
	"context"
	"errors"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/path"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

var errAnonymous = errors.New("nothing is published anonymously: a record would name this member; " +
	"offer it with `ipfs skipstone service publish`, or set " + settings.Key + ".Anonymous to false")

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
	return ready.GetBlock(byContent(ctx), c)
}

func (e anonymousExchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	ready, err := e.ready(ctx)
	if err != nil {
		return nil, err
	}
	return ready.GetBlocks(byContent(ctx), cids)
}

func (e anonymousExchange) NewSession(ctx context.Context) exchange.Fetcher {
	ready, err := e.ready(ctx)
	if err != nil {
		return e // which gives the error
	}
	return ready.NewSession(byContent(ctx))
}

// byContent has the gateway's requests share circuits only if they are for one CID or name.
func byContent(ctx context.Context) context.Context {
	if p, ok := ctx.Value(gateway.ContentPathKey).(path.Path); ok && len(p.Segments()) >= 2 {
		return anon.Isolate(ctx, "gateway "+p.Segments()[1])
	}
	return ctx
}

// anonymousProvider queues nothing, and says so to the commands that ask for it.
type anonymousProvider struct{ node.NoopProvider }

func (*anonymousProvider) ProvideOnce(...multihash.Multihash) error { return errAnonymous }
func (*anonymousProvider) Reprovide(context.Context) error          { return errAnonymous }
