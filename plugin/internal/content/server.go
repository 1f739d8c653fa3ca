// Package content serves a repo's content to strangers, and nothing else of the node. It is
// given local blocks only, so no request makes the node fetch, resolve or look up anything.
package content

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	gopath "path"
	"strings"
	"time"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange/offline"
	bsfetcher "github.com/ipfs/boxo/fetcher/impl/blockservice"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/path/resolver"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-unixfsnode"
	dagpb "github.com/ipld/go-codec-dagpb"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	madns "github.com/multiformats/go-multiaddr-dns"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/web"
)

// maxRequestTime replaces boxo's hour, which is short for a large file through circuits.
const maxRequestTime = 24 * time.Hour

// Config is what a [Server] needs of the node.
type Config struct {
	Blocks blockstore.Blockstore
	// Roots lists the DAGs that the operator keeps.
	Roots    func(context.Context) ([]cid.Cid, error)
	Denylist denylist.List
	// Private reports whether the network is.
	Private func() bool
}

// A Server is safe for concurrent use.
type Server struct {
	config  Config
	handler http.Handler
	kept    *kept
}

// New returns a server of a repo's blocks.
func New(c Config) (*Server, error) {
	// The default would be the machine's resolver.
	noNames, err := namesys.NewNameSystem(routinghelpers.Null{}, namesys.WithDNSResolver(new(madns.MockResolver)))
	if err != nil {
		return nil, err
	}
	allowed := local(c.Denylist.Store(c.Blocks))
	fetcher := bsfetcher.NewFetcherConfig(allowed)
	fetcher.PrototypeChooser = dagpb.AddSupportToChooser(bsfetcher.DefaultPrototypeChooser)
	paths := c.Denylist.Resolver(resolver.NewBasicResolver(fetcher.WithReifier(unixfsnode.Reify)))
	backend, err := gateway.NewBlocksBackend(allowed, gateway.WithNameSystem(noNames), gateway.WithResolver(paths))
	if err != nil {
		return nil, err
	}
	handler := gateway.NewHandler(gateway.Config{
		DeserializedResponses: true, NoDNSLink: true, DisableHTMLErrors: true,
		MaxRequestDuration: maxRequestTime, MetricsRegistry: prometheus.NewRegistry(),
	}, confined{backend, c.Denylist})
	return &Server{c, web.SoundRanges(handler), newKept(local(c.Blocks), c.Roots)}, nil
}

func local(blocks blockstore.Blockstore) blockservice.BlockService {
	return blockservice.New(blocks, offline.Exchange(blocks))
}

// Check returns why a DAG cannot be served, or nil.
func (s *Server) Check(ctx context.Context, root cid.Cid) error {
	if has, err := s.config.Blocks.Has(ctx, root); err != nil || !has {
		return errors.Join(fmt.Errorf("%s is no longer in the repo", root), err)
	}
	return s.config.Denylist.Check(root)
}

// Gateway serves /ipfs/CID for what the operator keeps, and not for what the node has only
// read: whoever had made it read something could ask for that, and so recognise it.
func (s *Server) Gateway(host string) http.Handler {
	return s.discreet(host, func(w http.ResponseWriter, r *http.Request) {
		rest, ok := strings.CutPrefix(clean(r.URL.Path), "/ipfs/")
		first, _, _ := strings.Cut(rest, "/")
		if root, err := cid.Decode(first); ok && err == nil && s.kept.has(r.Context(), root) {
			w.Header().Set("Access-Control-Allow-Origin", "*") // as Kubo's does
			s.serve(w, r, root, "")
		} else {
			http.NotFound(w, r)
		}
	})
}

// clean keeps a final slash.
func clean(path string) string {
	cleaned := gopath.Clean("/" + path)
	if cleaned != "/" && strings.HasSuffix(path, "/") {
		return cleaned + "/"
	}
	return cleaned
}

// serve answers with what lies at the prefix and the request's path.
func (s *Server) serve(w http.ResponseWriter, r *http.Request, root cid.Cid, prefix string) {
	asked := url.URL{Path: clean(r.URL.Path), RawQuery: r.URL.RawQuery}
	if err := s.checkIndex(prefix + asked.Path); err != nil {
		http.Error(w, err.Error(), http.StatusGone)
		return
	}
	query := r.URL.Query()
	query.Del("uri") // boxo would take a page's own parameter for an address to go to
	r = r.WithContext(confine(r.Context(), root))
	r.URL = &url.URL{Path: prefix + asked.Path, RawQuery: query.Encode()}
	r.RequestURI = asked.RequestURI() // redirects are made of it, and //host/../folder would lead to that host

	folder := (&url.URL{Path: asked.Path + "/"}).EscapedPath()
	web.Intercept(w, r, s.handler, func(_ int, h http.Header) bool {
		if to, _, _ := strings.Cut(h.Get("Location"), "?"); to == folder && asked.RawQuery != "" {
			h.Set("Location", folder+"?"+asked.RawQuery) // boxo escapes it a second time
		}
		return true
	})
}

// checkIndex applies the denylist to the page that stands for a folder. Boxo looks for that
// under the folder's own CID, where a rule for its path does not match.
func (s *Server) checkIndex(folder string) error {
	if !strings.HasSuffix(folder, "/") {
		return nil
	}
	index, err := path.NewPath(folder + "index.html")
	if err != nil {
		return err
	}
	return s.config.Denylist.CheckPath(index)
}

// discreet leaves the date out, since a clock's error can be compared with those of members.
// Nor does it know the sites that the operator has named, by which the node could be recognised.
func (s *Server) discreet(host string, serve http.HandlerFunc) http.Handler {
	guarded := web.Guard{Private: s.config.Private, Hosts: func() []string { return []string{host} }}.Wrap(serve)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Date"] = nil
		guarded.ServeHTTP(w, r)
	})
}
