package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// pageGets is a request as a browser makes it. The header may include Host.
func pageGets(t *testing.T, url string, header ...string) (*http.Response, string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	request := rig.Must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil))
	for pair := range slices.Chunk(header, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	request.Host = request.Header.Get("Host")
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	rig.Check(t, err)
	defer response.Body.Close()
	return response, string(rig.Must(io.ReadAll(response.Body)))
}

func TestWhatANodeServesByHTTP(t *testing.T) {
	t.Parallel()
	const named, other, allow = "https://app.example", "https://other.example", "Access-Control-Allow-Origin"
	o := tree.Found(t, "--private=false")
	o.Serve()
	n, routingAPI := newMember(o), "127.0.0.1:"+devnet.FreePort()
	n.Set("RoutingAPI", routingAPI)
	n.Configure("Gateway.HTTPHeaders", fmt.Sprintf(`{%q: ["*", %q]}`, allow, named))
	n.Configure("Gateway.NoDNSLink", "true")
	n.Configure("Gateway.PublicGateways", `{"gateway.example": {"Paths": ["/ipfs", "/routing"], "NoDNSLink": true}}`)
	data := rig.Noise(3, 600_000)
	file := n.add(data)
	n.start()
	gateway := strings.TrimSpace(rig.Read(t, filepath.Join(n.Repo, "gateway")))
	content := gateway + "/ipfs/" + file
	pages := []string{content, gateway + "/routing/v1/providers/" + file, "http://" + routingAPI + "/routing/v1/providers/" + file}
	reads := func(page, origin string) bool {
		response, _ := pageGets(t, page, "Origin", origin)
		return slices.Contains([]string{"*", origin}, response.Header.Get(allow))
	}
	answers := func(page, host string) int {
		response, _ := pageGets(t, page, "Host", host)
		return response.StatusCode
	}

	response, body := pageGets(t, content, "Range", "bytes=300000-", "If-Range", `"stale"`)
	rig.Equal(t, "a stale If-Range gets the whole file", response.StatusCode == http.StatusOK && body == data, true)
	response, body = pageGets(t, content, "Range", "bytes=300000-", "If-Range", response.Header.Get("Etag"))
	rig.Equal(t, "a fresh one gets the rest", response.StatusCode == http.StatusPartialContent && body == data[300000:], true)

	api := strings.Split(n.Run("config", "Addresses.API"), "/")
	_, body = httpGet(t, "http://127.0.0.1:"+api[len(api)-1]+"/webui")
	rig.Contains(t, body, "WebUI Not Available")
	rig.Equal(t, "what it wants", n.Run("bitswap", "wantlist"), "")

	// What the daemon is shown of the config does not reach the file.
	n.Run("config", "profile", "apply", "skipstone")
	rig.Contains(t, n.Run("config", "Addresses.Gateway"), gateway[strings.LastIndex(gateway, ":")+1:])
	rig.Equal(t, "Gateway.NoFetch", n.Run("config", "Gateway.NoFetch"), "false")

	for _, page := range pages {
		rig.Equal(t, "in public, another site reads "+page, reads(page, other), true)
		rig.Equal(t, "in public, any name serves "+page, answers(page, "other.example"), http.StatusOK)
	}
	o.Admin("configure", "--private", "--force")
	n.Await("it is private", func(s rig.Status) bool { return s.Private })
	checkPrivate := func(page string) {
		rig.Equal(t, "another site reads "+page, reads(page, other), false)
		rig.Equal(t, "the named site reads "+page, reads(page, named), true)
		rig.Equal(t, "a rebound name at "+page, answers(page, "other.example"), http.StatusForbidden)
		rig.Equal(t, "its own name at "+page, answers(page, "gateway.example"), http.StatusOK)
	}
	for _, page := range pages {
		checkPrivate(page)
	}
	n.shutDown()
	leaf, rules := strings.Fields(n.Run("refs", file))[0], filepath.Join(n.Repo, "denylists", "own.deny")
	rig.Write(t, rules, asNotepadSaves("/ipfs/"+leaf+"\n"))
	n.Fails(rules+" begins with a byte-order mark", "daemon", "--offline")
	rig.Write(t, rules, "/ipfs/"+leaf+"\r\n")
	n.AnyDaemon("--offline")
	rig.Eventually(t, "the list is read", func() bool { return !n.Succeeds("block", "get", leaf) })
	_, body = pageGets(t, content+"?format=car")
	rig.Equal(t, "an archive has the denied block", strings.Contains(body, data[:1000]), false)
	checkPrivate(content + "?format=raw")
}

func TestAPublisherIsNotGivenAway(t *testing.T) {
	t.Parallel()
	dir, nodes := up(t, 2, "--members", "6", "--anonymous", "0")
	reader, author := nodes[0], nodes[1]
	stop := func() { tree.Skipstone(t).Run("devnet", "stop", "--dir", dir, "node-1") }
	start := func() { tree.Skipstone(t).Run("devnet", "start", "--dir", dir, "node-1") }
	folder := func(page, news string) string {
		site := t.TempDir()
		rig.Write(t, filepath.Join(site, "index.html"), page)
		rig.Write(t, filepath.Join(site, "news.txt"), news)
		return author.Run("add", "-rQ", site)
	}
	known, denied := folder("a known page", "taken down"), author.Given("taken down").Run("add", "-Q")
	author.Announced()
	author.Fails("give --reveal", "skipstone", "service", "publish", "open", known)
	rig.Equal(t, "its services", author.Run("skipstone", "service", "ls"), "")
	author.Run("skipstone", "service", "publish", "open", known, "--reveal")

	// The denylist holds for visitors, and for peers.
	rig.Write(t, filepath.Join(author.Repo, "denylists", "own.deny"), "/ipfs/"+denied+"\n")
	stop()
	start()
	browser := proxyOf(reader)
	rig.Eventually(t, "the site is back", func() bool { return strings.HasSuffix(browser.get("http://open.skip/"), "a known page") })
	rig.Contains(t, browser.get("http://open.skip/news.txt"), "410 Gone")
	rig.Equal(t, "the rest, by Bitswap", reader.Run("cat", known+"/index.html"), "a known page")
	reader.Fails("deadline", "--timeout=2s", "cat", denied)

	// Until the restart, it does nothing more in the open.
	removed := author.Given("announced, and then removed").Run("add", "-Q", "--pin=false")
	author.Announced()
	author.Run("repo", "gc")
	author.Run("config", rig.ConfigPrefix+"Anonymous", "true")
	author.Given("too early").Fails("restart it", "add")
	author.Fails("restart it", "skipstone", "status", "--check")
	_, page := (&node{Program: author}).gateway("/ipfs/" + known)
	rig.Contains(t, page, "restart it")
	stop()
	start()

	// Its past outlasts the change.
	author.Fails("before it was anonymous", "skipstone", "service", "publish", "hidden", folder("a known page", "other news"))
	author.Given("announced, and then removed").Run("add")
	author.Fails("announced "+removed+" before", "skipstone", "service", "publish", "hidden", removed)
	api := strings.Split(rig.Read(t, filepath.Join(author.Repo, "api")), "/")
	author.Fails("own APIs", "skipstone", "service", "add", "control", api[len(api)-1])
	secret := folder("a secret page", "secret news")
	author.Run("skipstone", "service", "publish", "hidden", secret)

	stop()
	author.Set("Anonymous", "false")
	start()
	author.Given("a secret page").Fails("published anonymously", "add")
	author.Run("routing", "reprovide")
	author.Announced()
	rig.Equal(t, "providers", reader.Run("routing", "findprovs", secret), "")
}
