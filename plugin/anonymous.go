package plugin

import (
	"context"
	"errors"

	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/anon/blocks"
)

var (
	errAnonymous = errors.New("nothing is published anonymously: a record would name this member; " +
		"offer it as a hidden service, or set " + settingsPath + ".Anonymous to false")
	errNotRelayed = errors.New("no relay found some of the blocks in time, or they are over 4 MiB")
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

// anonymousProvider queues nothing, and says so to the commands that ask for it.
type anonymousProvider struct{ node.NoopProvider }

func (*anonymousProvider) ProvideOnce(...multihash.Multihash) error { return errAnonymous }
func (*anonymousProvider) Reprovide(context.Context) error          { return errAnonymous }
