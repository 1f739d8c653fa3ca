package plugin

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/path"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
)

var (
	errAnonymous = errors.New("nothing is published anonymously: a record would name this member; " +
		"offer it with `ipfs skipstone service publish`, or set " + settingsPath + ".Anonymous to false")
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
	return &lateSession{exchange: ready, ctx: ctx}
}

// A lateSession begins at its first fetch. The gateway makes a request's session before it
// has read the path.
type lateSession struct {
	exchange exchange.SessionExchange
	ctx      context.Context
	once     sync.Once
	session  exchange.Fetcher
}

func (s *lateSession) begin(ctx context.Context) exchange.Fetcher {
	s.once.Do(func() {
		s.session = s.exchange.NewSession(byContent(context.WithValue(s.ctx, gateway.ContentPathKey, ctx.Value(gateway.ContentPathKey))))
	})
	return s.session
}

func (s *lateSession) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return s.begin(ctx).GetBlock(ctx, c)
}

func (s *lateSession) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.begin(ctx).GetBlocks(ctx, cids)
}

// isolate gives each run of a command circuits of its own.
func isolate(c *cmds.Command) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		isolated := *req // the server reads the request meanwhile
		isolated.Context = anon.Isolate(req.Context, "command "+rand.Text())
		return stock(&isolated, res, env)
	}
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
