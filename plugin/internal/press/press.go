// Package press serves a repo's content to strangers, and nothing else of the node. It is
// given local blocks only, so no request makes the node fetch, resolve or look up anything.
package press

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	gopath "path"
	"strings"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange/offline"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/go-cid"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	madns "github.com/multiformats/go-multiaddr-dns"
	"github.com/prometheus/client_golang/prometheus"
)

// A Press is safe for concurrent use.
type Press struct {
	blocks  blockstore.Blockstore
	handler http.Handler
	kept    *kept
}

// New returns a press on a repo's blocks. Roots lists the DAGs that its operator keeps there.
func New(blocks blockstore.Blockstore, roots func(context.Context) ([]cid.Cid, error)) (*Press, error) {
	// The default would be the machine's resolver.
	noNames, err := namesys.NewNameSystem(routinghelpers.Null{}, namesys.WithDNSResolver(new(madns.MockResolver)))
	if err != nil {
		return nil, err
	}
	local := blockservice.New(blocks, offline.Exchange(blocks))
	backend, err := gateway.NewBlocksBackend(local, gateway.WithNameSystem(noNames))
	if err != nil {
		return nil, err
	}
	config := gateway.Config{DeserializedResponses: true, NoDNSLink: true, DisableHTMLErrors: true, MetricsRegistry: prometheus.NewRegistry()}
	return &Press{blocks, gateway.NewHandler(config, confined{backend}), newKept(local, roots)}, nil
}

// Check returns why a DAG cannot be served, or nil.
func (p *Press) Check(ctx context.Context, root cid.Cid) error {
	if has, err := p.blocks.Has(ctx, root); err != nil || !has {
		return errors.Join(fmt.Errorf("%s is no longer in the repo", root), err)
	}
	return nil
}

// Site serves one DAG at the root of a host.
func (p *Press) Site(host string, root cid.Cid) http.Handler {
	return discreet(func(w http.ResponseWriter, r *http.Request) {
		ctx := context.WithValue(r.Context(), gateway.DNSLinkHostnameKey, host) // for its own origin, and _redirects
		ctx = context.WithValue(ctx, gateway.OriginalPathKey, r.URL.Path)
		p.serve(revalidated{w}, r.WithContext(ctx), root, "/ipfs/"+root.String()+strings.TrimSuffix(clean(r.URL.Path), "/"))
	})
}

// Gateway serves /ipfs/CID for what the operator keeps, and not for what the node has only
// read: whoever had made it read something could ask for that, and so recognise it.
func (p *Press) Gateway() http.Handler {
	return discreet(func(w http.ResponseWriter, r *http.Request) {
		path := clean(r.URL.Path)
		rest, ok := strings.CutPrefix(path, "/ipfs/")
		first, _, _ := strings.Cut(rest, "/")
		if root, err := cid.Decode(first); ok && err == nil && p.kept.has(r.Context(), root) {
			w.Header().Set("Access-Control-Allow-Origin", "*") // as Kubo's does
			p.serve(w, r, root, path)
		} else {
			http.NotFound(w, r)
		}
	})
}

func clean(path string) string { return gopath.Clean("/" + path) }

func (p *Press) serve(w http.ResponseWriter, r *http.Request, root cid.Cid, path string) {
	if strings.HasSuffix(r.URL.Path, "/") {
		path += "/"
	}
	r = r.WithContext(confine(r.Context(), root))
	r.URL = &url.URL{Path: path, RawQuery: r.URL.RawQuery}
	p.handler.ServeHTTP(w, r)
}

// discreet leaves the date out, since a clock's error can be compared with those of members.
func discreet(serve http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Date"] = nil
		serve(w, r)
	})
}

// revalidated keeps browsers from taking a name for as immutable as its CID.
type revalidated struct{ http.ResponseWriter }

func (w revalidated) WriteHeader(status int) {
	w.Header().Set("Cache-Control", "no-cache")
	w.ResponseWriter.WriteHeader(status)
}

func (w revalidated) Write(p []byte) (int, error) {
	w.Header().Set("Cache-Control", "no-cache")
	return w.ResponseWriter.Write(p)
}
