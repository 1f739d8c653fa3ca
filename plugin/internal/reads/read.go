package reads

import (
	"context"

	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/path/resolver"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
)

// This file tells which reads are one reader's.

// A Scope is what a reader means to read, beginning with its first block.
type Scope int

const (
	// Part is some of the DAG. How much is guessed from what has been read.
	Part Scope = iota
	// Whole is all of it, depth first.
	Whole
	// Listing is a folder's shards, and the first block of each entry.
	Listing
)

type (
	scopeKey struct{}
	walkKey  struct{}
)

// WithScope has blocks fetched ahead for the sessions of [Fetcher.DAG] that are begun with the context.
func WithScope(ctx context.Context, s Scope) context.Context {
	return context.WithValue(ctx, scopeKey{}, s)
}

// walkOf returns the walk that a read belongs to, or nil.
func (f *Fetcher) walkOf(ctx context.Context) *walk {
	if w, ok := ctx.Value(walkKey{}).(*walk); ok {
		return w
	}
	r := requestOf(ctx)
	if r == nil {
		return nil
	}
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.requests[r]
}

// DAG returns the block service's DAG, with sessions that heed [WithScope].
func (f *Fetcher) DAG(dag ipld.DAGService) ipld.DAGService { return scopedDAG{dag, f} }

type scopedDAG struct {
	ipld.DAGService
	fetcher *Fetcher
}

// Session implements [merkledag.SessionMaker]. Kubo resolves a path elsewhere, so the first
// block of a session is the one that the path leads to.
func (d scopedDAG) Session(ctx context.Context) ipld.NodeGetter {
	getter := merkledag.NewSession(ctx, d.DAGService)
	if scope, ok := ctx.Value(scopeKey{}).(Scope); ok {
		return walker{getter, d.fetcher.begin(ctx, scope)}
	}
	return getter
}

// A walker marks its reads as those of a walk.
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
// see a request, and begins its walk, which lasts as long. It does not see what range is wanted.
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
	f.requests[r] = f.begin(ctx, Part)
	context.AfterFunc(ctx, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.requests, r)
	})
}
