// Package console serves the operator's one page. It only reads, runs no script, and takes
// nothing from other hosts.
package console

import (
	"bytes"
	"crypto/sha256"
	_ "embed" // for the page and its style
	"encoding/base64"
	"html/template"
	"net/http"
	"strconv"

	logging "github.com/ipfs/go-log/v2"
	"golang.org/x/sync/singleflight"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/base/version"
)

var log = logging.Logger("skipstone/console")

var (
	//go:embed page.html
	pageText string
	//go:embed style.css
	style string
)

// policy allows the page's own style, its search form, and nothing else.
func policy() string {
	sum := sha256.Sum256([]byte(style))
	return "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) +
		"'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
}

// A Source is what the page shows. An [authority.Authority] is one.
type Source interface {
	Census() (*authority.Census, error)
	Events(last int) ([]authority.Event, error)
}

type console struct {
	source Source
	page   *template.Template
	// reading has requests that overlap share one read, as members wait for the store meanwhile.
	reading singleflight.Group
}

// New returns the console, whose page is at /.
func New(source Source, access Access) http.Handler {
	c := &console{source: source, page: template.Must(template.New("page").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"inert": paste.Inert, "percent": health.Percent, "ago": health.Ago, "state": health.StateOf, "version": health.VersionOf,
		"place": health.Place, "invitees": health.Invitees, "usesLeft": health.UsesLeft,
	}).Parse(pageText))}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", c.serve)
	guarded, policy := access.guard(mux), policy()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer",
			"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin", "Cross-Origin-Opener-Policy": "same-origin",
		} {
			w.Header().Set(name, value)
		}
		guarded.ServeHTTP(w, r)
	})
}

func (c *console) serve(w http.ResponseWriter, r *http.Request) {
	var page bytes.Buffer
	read, err, _ := c.reading.Do("", func() (any, error) { return c.read() })
	if err == nil {
		number, _ := strconv.Atoi(r.URL.Query().Get("page")) // anything else is the first
		err = c.page.Execute(&page, read.(*overview).with(r.URL.Query().Get("q"), number))
	}
	if err != nil {
		log.Errorw("cannot make the page", "err", err)
		http.Error(w, "The authority's state cannot be read. Its log says why.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = page.WriteTo(w)
}

func (c *console) read() (*overview, error) {
	census, err := c.source.Census()
	if err != nil {
		return nil, err
	}
	events, err := c.source.Events(maxEvents)
	if err != nil {
		return nil, err
	}
	return newOverview(census, health.Examine(census, version.String()), events), nil
}
