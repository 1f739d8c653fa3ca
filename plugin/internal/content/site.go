package content

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/plugin/internal/web"
)

// Site serves one DAG at the root of a host.
func (s *Server) Site(host string, root cid.Cid) http.Handler {
	prefix := "/ipfs/" + root.String()
	content := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A folder's listing links to those above it by the root's CID.
		if rest, ok := strings.CutPrefix(r.URL.Path+"/", prefix+"/"); ok {
			http.Redirect(w, r, (&url.URL{Path: clean(rest)}).EscapedPath(), http.StatusFound)
			return
		}
		s.serve(w, r, root, prefix)
	})
	return s.discreet(host, func(w http.ResponseWriter, r *http.Request) {
		ctx := context.WithValue(r.Context(), gateway.DNSLinkHostnameKey, host) // for its own origin, and _redirects
		ctx = context.WithValue(ctx, gateway.OriginalPathKey, clean(r.URL.Path))
		web.Intercept(w, withoutDates(r.Clone(ctx)), content, func(_ int, h http.Header) bool {
			h.Set("Cache-Control", "no-cache") // a name is not as immutable as its CID
			h.Del("Last-Modified")
			h.Del("Ipfs-Uri") // a browser that knows IPFS could go there, and not through circuits
			return true
		})
	})
}

// withoutDates leaves the ETag as the only way to tell editions apart. A file's time is whatever
// its publisher has stored, and a new edition may have the same, or an earlier one.
func withoutDates(r *http.Request) *http.Request {
	r.Header.Del("If-Modified-Since")
	r.Header.Del("If-Unmodified-Since")
	if _, err := http.ParseTime(r.Header.Get("If-Range")); err == nil {
		r.Header.Del("Range")
	}
	return r
}
