package content_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/plugin/internal/content"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
)

const host = "shelf.skip"

// Every file has this time, as those of a reproducible build do.
var built = time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)

// A repo keeps every folder that is made in it.
type repo struct {
	t       *testing.T
	blocks  blockstore.Blockstore
	dag     ipld.DAGService
	roots   []cid.Cid
	private bool
}

func newRepo(t *testing.T) *repo {
	blocks := blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
	return &repo{t: t, blocks: blocks, dag: merkledag.NewDAGService(blockservice.New(blocks, nil))}
}

func (r *repo) file(text string) ipld.Node {
	params := helpers.DagBuilderParams{Dagserv: r.dag, Maxlinks: helpers.DefaultLinksPerBlock, FileModTime: built}
	return rig.Must(balanced.Layout(rig.Must(params.New(chunker.NewSizeSplitter(strings.NewReader(text), 1000)))))
}

type entries = map[string]ipld.Node

func (r *repo) folder(children entries) ipld.Node {
	dir := unixfs.EmptyDirNode()
	for name, child := range children {
		rig.Check(r.t, dir.AddNodeLink(name, child))
	}
	rig.Check(r.t, r.dag.Add(r.t.Context(), dir))
	r.roots = append(r.roots, dir.Cid())
	return dir
}

func (r *repo) server(rules ...string) *content.Server {
	list := rig.Must(nopfs.NewDenylistReader(rulesFile{strings.NewReader(strings.Join(rules, "\n") + "\n")}))
	return rig.Must(content.New(content.Config{
		Blocks:   r.blocks,
		Roots:    func(context.Context) ([]cid.Cid, error) { return slices.Clone(r.roots), nil },
		Denylist: denylist.New(&nopfs.Blocker{Denylists: map[string]*nopfs.Denylist{"own": list}}),
		Private:  func() bool { return r.private },
	}))
}

type rulesFile struct{ io.ReadSeeker }

func (rulesFile) Close() error { return nil }

func (r *repo) site(children entries) http.Handler {
	return r.server().Site(host, r.folder(children).Cid())
}

func ask(h http.Handler, method, target string, header ...string) *httptest.ResponseRecorder {
	request, answer := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
	request.Host = host
	for pair := range slices.Chunk(header, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	h.ServeHTTP(answer, request)
	return answer
}

func get(h http.Handler, target string, header ...string) *httptest.ResponseRecorder {
	return ask(h, http.MethodGet, target, header...)
}

func TestWhatIsDeniedIsNotServed(t *testing.T) {
	r := newRepo(t)
	byCID, chunked := r.file("secret by CID"), r.file(strings.Repeat("a", 1000)+"secret chunk")
	root := r.folder(entries{
		"fine.txt": r.file("fine"), "cid.txt": byCID, "path.txt": r.file("secret by path"), "chunked.txt": chunked,
		"tree":       r.folder(entries{"leaf.txt": r.file("secret below")}),
		"front":      r.folder(entries{"index.html": r.file("secret page")}),
		"_redirects": r.file("/moved /path.txt 200\n"),
	}).Cid()
	prefix := "/ipfs/" + root.String()
	open := r.server()
	strict := r.server("/ipfs/"+byCID.Cid().String(), "/ipfs/"+chunked.Links()[1].Cid.String(),
		prefix+"/path.txt", prefix+"/tree/*", prefix+"/front/index.html")

	check := func(open, strict http.Handler, target string) {
		t.Helper()
		rig.Contains(t, get(open, target).Body.String(), "secret")
		for _, header := range [][]string{nil, {"Range", "bytes=0-"}, {"If-None-Match", `"other"`}} {
			answer := get(strict, target, header...)
			if strings.Contains(answer.Body.String(), "secret") || answer.Code != http.StatusGone && !strings.Contains(target, "chunked") {
				t.Errorf("%s %v: %d %q", target, header, answer.Code, answer.Body)
			}
		}
	}
	for _, target := range []string{
		"/cid.txt", "/cid.txt?format=raw", "/path.txt", "/path.txt/", "/x/../path.txt", "/path.txt?format=car",
		"/tree/leaf.txt", "/front/", "/chunked.txt", "/chunked.txt?format=car",
	} {
		check(open.Site(host, root), strict.Site(host, root), target)
		check(open.Gateway(host), strict.Gateway(host), prefix+target)
	}
	check(open.Site(host, root), strict.Site(host, root), "/moved")
	check(open.Gateway(host), strict.Gateway(host), "/ipfs/"+byCID.Cid().String())
	rig.Equal(t, "an archive has it", strings.Contains(get(strict.Site(host, root), "/?format=car").Body.String(), "secret by CID"), false)
	rig.Equal(t, "the rest", get(strict.Site(host, root), "/fine.txt").Body.String(), "fine")
	rig.Contains(t, fmt.Sprint(strict.Check(t.Context(), byCID.Cid())), "blocked")
}

func TestARangeIsWhatWasAskedForOrTheWholeFile(t *testing.T) {
	r, data := newRepo(t), rig.Noise(1, 5000)
	stale := get(r.site(entries{"data": r.file(rig.Noise(2, 9000))}), "/data").Header().Get("Etag")
	site := r.site(entries{"data": r.file(data), "index.html": r.file(data)})
	for _, target := range []string{"/data", "/"} {
		fresh := get(site, target).Header().Get("Etag")
		for _, c := range []struct {
			ranges, ifRange string
			status          int
			body            string
		}{
			{"bytes=1500-", fresh, 206, data[1500:]},
			{"bytes=1500-", stale, 200, data},
			{"bytes=7000-", stale, 200, data},
			{"bytes=1500-", "W/" + fresh, 200, data},
			{"bytes=1500-", built.Format(http.TimeFormat), 200, data},
			{"bytes=-10", "", 206, data[4990:]},
			{"bytes=-6000", "", 200, data},
			{"bytes=10-19,3000-3009", "", 206, data[10:20]},
			{"bytes=10-,20-", "", 206, data[10:]},
			{"bytes=7000-,10-19", "", 200, data},
			{"lines=1-2", "", 200, data},
		} {
			answer := get(site, target, "Range", c.ranges, "If-Range", c.ifRange)
			if answer.Code != c.status || answer.Body.String() != c.body || answer.Header().Get("Content-Length") != fmt.Sprint(len(c.body)) {
				t.Errorf("%s, %s if %s: status %d, with %d bytes", target, c.ranges, c.ifRange, answer.Code, answer.Body.Len())
			}
		}
		rig.Equal(t, "past the end", get(site, target, "Range", "bytes=7000-").Code, http.StatusRequestedRangeNotSatisfiable)
	}
	block := get(site, "/data?format=raw").Body.String()
	rig.Equal(t, "a block", get(site, "/data?format=raw", "Range", "bytes=5-", "If-Range", stale).Body.String(), block)
}

func TestABrowserSeesEachNewEdition(t *testing.T) {
	r := newRepo(t)
	edition := func(text string) http.Handler {
		return r.site(entries{"index.html": r.file(text), "a.css": r.file(text), "list": r.folder(entries{"b": r.file(text)})})
	}
	first, second := edition("first"), edition("second")
	for target, kind := range map[string]string{"/": "text/html", "/a.css": "text/css", "/list/": "text/html", "/list/b": "text/plain"} {
		tag := get(first, target).Header().Get("Etag")
		for _, method := range []string{http.MethodGet, http.MethodHead} {
			h := ask(first, method, target).Header()
			rig.Equal(t, method+" "+target, h.Get("Cache-Control")+h.Get("Last-Modified")+h.Get("Etag"), "no-cache"+tag)
			rig.Contains(t, h.Get("Content-Type"), kind)
		}
		same := get(first, target, "If-None-Match", tag)
		rig.Equal(t, target+" unchanged", fmt.Sprint(same.Code, " ", same.Header().Get("Cache-Control")), "304 no-cache")
		rig.Equal(t, target+" by its tag", get(second, target, "If-None-Match", tag).Code, http.StatusOK)
		rig.Equal(t, target+" by its date", get(second, target, "If-Modified-Since", built.Format(http.TimeFormat)).Code, http.StatusOK)
	}
	rig.Equal(t, "If-Match", get(second, "/a.css", "If-Match", get(first, "/a.css").Header().Get("Etag")).Code, http.StatusPreconditionFailed)
}

func TestRedirectsAndLinksStayOnTheSite(t *testing.T) {
	r := newRepo(t)
	site := r.site(entries{"index.html": r.file("home"), "é 1": r.folder(entries{"deep": r.folder(nil)})})
	for target, want := range map[string]string{
		"/%C3%A9%201":                       "/%C3%A9%201/",
		"/%C3%A9%201?q=a%20b&next=/x":       "/%C3%A9%201/?q=a%20b&next=/x",
		"//elsewhere.example/../%C3%A9%201": "/%C3%A9%201/",
	} {
		rig.Equal(t, target, get(site, target).Header().Get("Location"), want)
	}
	rig.Equal(t, "a page with a parameter of its own", get(site, "/?uri=ipfs://x").Body.String(), "home")

	crumbs := regexp.MustCompile(`/<a href="//`+host+`([^"]*)"`).FindAllStringSubmatch(get(site, "/%C3%A9%201/deep/").Body.String(), -1)
	var leads []string
	for _, link := range crumbs {
		leads = append(leads, get(site, link[1]).Header().Get("Location"))
	}
	rig.Equal(t, "where a listing leads", fmt.Sprint(leads), "[/ /%C3%A9%201/ /%C3%A9%201/deep/]")
}

func TestInAPrivateNetworkNoOtherSiteReadsAService(t *testing.T) {
	r := newRepo(t)
	root, p := r.folder(entries{"a": r.file("a")}).Cid(), r.server()
	for _, r.private = range []bool{false, true} {
		h := get(p.Gateway(host), "/ipfs/"+root.String()+"/a", "Origin", "http://other.skip").Header()
		rig.Equal(t, "another site may read", h.Get("Access-Control-Allow-Origin") != "", !r.private)
		rig.Equal(t, "a rebound name is served", get(p.Site("own.skip", root), "/a").Code == http.StatusOK, !r.private)
	}
}

func TestACARHasNothingThatIsDeniedByItsPath(t *testing.T) {
	r := newRepo(t)
	root := r.folder(entries{"a": r.folder(entries{"x.txt": r.file("secret")}), "b": r.folder(entries{"x.txt": r.file("fine")})}).Cid()
	site := r.server("/ipfs/"+root.String()+"/a/x.txt").Site(host, root)
	for folder, status := range map[string]int{"/": http.StatusGone, "/a": http.StatusGone, "/b": http.StatusOK} {
		answer := get(site, folder+"?format=car")
		rig.Equal(t, folder, answer.Code, status)
		rig.Equal(t, folder+" has the secret", strings.Contains(answer.Body.String(), "secret"), false)
	}
}
