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

	logging "github.com/ipfs/go-log/v2"
	"golang.org/x/sync/singleflight"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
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

// A Source is what the page shows: an [authority.Authority], and what its server has last reported.
type Source interface {
	Census() (*authority.Census, error)
	Events(last int) ([]authority.Event, error)
	Departures() ([]authority.Event, error)
	// Stopped returns why the server does not serve, or nil.
	Stopped() error
}

type console struct {
	source Source
	page   *template.Template
	// reading has requests that overlap share one read, as members wait for the store meanwhile.
	reading singleflight.Group
}

// New returns the console, whose page is at /. The commands that it shows work on the given folder.
func New(source Source, folder health.Folder, access Access) http.Handler {
	c := &console{source: source, page: template.Must(template.New("page").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"inert": paste.Inert, "percent": health.Percent, "ago": health.Ago, "state": health.StateOf, "version": health.VersionOf,
		"place": health.Place, "invitees": health.Invitees, "usesLeft": health.UsesLeft,
		"parts": folder.Parts, "command": folder.Command, "invite": health.InviteCommand,
		"public": func() string { return health.Public },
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
	status := http.StatusOK
	read, err, _ := c.reading.Do("", func() (any, error) { return c.read() })
	if err == nil {
		err = c.page.Execute(&page, read.(*overview).with(r.URL.Query()))
	} else {
		log.Errorw("cannot read the state for the page", "err", err)
		status = http.StatusServiceUnavailable
		err = c.page.ExecuteTemplate(&page, "unreadable", err.Error())
	}
	if err != nil {
		http.Error(w, "The page cannot be made: "+err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w)
}

func (c *console) read() (*overview, error) {
	census, err := c.source.Census()
	if err != nil {
		return nil, err
	}
	events, err := c.source.Events(0)
	if err != nil {
		return nil, err
	}
	departures, err := c.source.Departures()
	if err != nil {
		return nil, err
	}
	report := health.Examine(census, version.String())
	if cause := c.source.Stopped(); cause != nil {
		report.Withdrawn(cause)
	}
	return newOverview(census, report, events, departures), nil
}
