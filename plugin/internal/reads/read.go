package reads

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/path/resolver"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
)

// This file tells which calls are one reader's.

// A Scope is what a reader means to read, beginning with the block that its path leads to.
type Scope int

const (
	// Unknown has nothing fetched ahead.
	Unknown Scope = iota
	// Part is some of the DAG. How much is guessed from what has been read.
	Part
	// Whole is all of it, depth first.
	Whole
	// Listing is a folder's shards, and the first block of each entry.
	Listing
)

// A Read is one command, or one request to the gateway.
type Read struct {
	ctx   context.Context
	scope Scope
	// root is the first block that it has looked for.
	root  atomic.Pointer[cid.Cid]
	cause atomic.Pointer[error]

	opening sync.Once
	session exchange.Fetcher
	// walk is that of a request, which has no DAG session to begin one.
	walk *walk
}

type (
	readKey struct{}
	walkKey struct{}
)

// Begin returns a read that lasts as long as ctx, and the context for its calls.
func Begin(ctx context.Context, scope Scope) (context.Context, *Read) {
	r := &Read{ctx: ctx, scope: scope}
	return context.WithValue(ctx, readKey{}, r), r
}

// Blame leaves the cause of an empty or short result with the read that ctx belongs to.
// Several of Kubo's interfaces have no room for an error.
func Blame(ctx context.Context, cause error) {
	if r, ok := ctx.Value(readKey{}).(*Read); ok && ctx.Err() == nil {
		r.cause.Store(&cause)
	}
}

// Cause returns what was last blamed, or nil.
func (r *Read) Cause() error {
	if cause := r.cause.Load(); cause != nil {
		return *cause
	}
	return nil
}

// readOf returns the read that a call belongs to, or nil. Work may outlast its command.
func (f *Fetcher) readOf(ctx context.Context) *Read {
	if r, ok := ctx.Value(readKey{}).(*Read); ok && r.ctx.Err() == nil {
		return r
	}
	request := requestOf(ctx)
	if request == nil {
		return nil
	}
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.requests[request]
}

// walkOf returns the walk that a call belongs to, or nil.
func (f *Fetcher) walkOf(ctx context.Context) *walk {
	if w, ok := ctx.Value(walkKey{}).(*walk); ok {
		return w
	}
	if r := f.readOf(ctx); r != nil {
		return r.walk
	}
	return nil
}

// sessionOf opens the read's session when it is first needed, as that may take a circuit.
func (f *Fetcher) sessionOf(r *Read) exchange.Fetcher {
	r.opening.Do(func() {
		r.session = f.config.Source.NewSession(r.ctx)
		if session, ok := r.session.(aheadSession); ok && r.root.Load() != nil {
			session.Reach(*r.root.Load())
		}
	})
	return r.session
}

// DAG returns the block service's DAG, with sessions that heed the scope of their read.
func (f *Fetcher) DAG(dag ipld.DAGService) ipld.DAGService { return scopedDAG{dag, f} }

type scopedDAG struct {
	ipld.DAGService
	fetcher *Fetcher
}

// Session implements [merkledag.SessionMaker]. Kubo resolves a path elsewhere, so the first
// block of a session is the one that the path leads to.
func (d scopedDAG) Session(ctx context.Context) ipld.NodeGetter {
	getter := merkledag.NewSession(ctx, d.DAGService)
	if r := d.fetcher.readOf(ctx); r != nil && r.scope != Unknown && d.fetcher.config.Ahead {
		return walker{getter, d.fetcher.beginWalk(ctx, r)}
	}
	return getter
}

// A walker marks its calls as those of a walk.
type walker struct {
	getter ipld.NodeGetter
	walk   *walk
}

func (w walker) Get(ctx context.Context, c cid.Cid) (ipld.Node, error) {
	return w.getter.Get(context.WithValue(ctx, walkKey{}, w.walk), c)
}

func (w walker) GetMany(ctx context.Context, cids []cid.Cid) <-chan *ipld.NodeOption {
	return w.getter.GetMany(context.WithValue(ctx, walkKey{}, w.walk), cids)
}

// A request is known by the labeler of its metrics. Kubo's gateway has no sessions, and
// nothing else in its contexts is always there and one request's alone.
type request *otelhttp.Labeler

// requestOf returns nil unless the context is that of a gateway's request.
func requestOf(ctx context.Context) request {
	if ctx.Value(gateway.ContentPathKey) != nil {
		if labeler, ok := otelhttp.LabelerFromContext(ctx); ok {
			return labeler
		}
	}
	return nil
}

// Resolver returns the path resolver for a gateway on the block service. It is the first to
// see a request, and begins its read, which lasts as long. It does not see what range is wanted.
func (f *Fetcher) Resolver(paths resolver.Resolver) resolver.Resolver { return greeter{paths, f} }

type greeter struct {
	resolver.Resolver
	fetcher *Fetcher
}

func (g greeter) ResolveToLastNode(ctx context.Context, p path.ImmutablePath) (cid.Cid, []string, error) {
	if r := requestOf(ctx); r != nil {
		g.fetcher.follow(ctx, r)
	}
	return g.Resolver.ResolveToLastNode(ctx, p)
}

func (f *Fetcher) follow(ctx context.Context, r request) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.requests[r] != nil {
		return
	}
	read := &Read{ctx: ctx, scope: Part}
	if f.config.Ahead {
		read.walk = f.beginWalk(ctx, read)
	}
	f.requests[r] = read
	context.AfterFunc(ctx, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.requests, r)
	})
}
