package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A visitor is a browser behind a node's proxy.
type visitor struct{ proxy *url.URL }

func proxyOf(p rig.Program) visitor {
	port := devnet.FreePort()
	p.Run("skipstone", "socks", port)
	return visitor{&url.URL{Scheme: "socks5h", Host: "127.0.0.1:" + port}}
}

func (v visitor) as(user, password string) visitor {
	return visitor{&url.URL{Scheme: v.proxy.Scheme, Host: v.proxy.Host, User: url.UserPassword(user, password)}}
}

// get returns the status, the headers and the body as one text, or the error's.
func (v visitor) get(address string, header ...string) string {
	request := rig.Must(http.NewRequest(http.MethodGet, address, nil))
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	ctx, cancel := context.WithTimeout(context.Background(), rig.Patience)
	defer cancel()
	response, err := (&http.Transport{Proxy: http.ProxyURL(v.proxy), DisableKeepAlives: true}).RoundTrip(request.WithContext(ctx))
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("%s\n%v\n%s", response.Status, response.Header, body)
}

// mockResolver is DNS over HTTP that knows no name. It returns all that it has been asked.
func mockResolver(t *testing.T) (address string, asked func() string) {
	var mu sync.Mutex
	var queries []byte
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		query, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		queries = append(queries, query...)
		query[2], query[3] = 0x81, 0x83
		w.Header().Set("Content-Type", "application/dns-message")
		_, _ = w.Write(query)
	}))
	t.Cleanup(server.Close)
	return server.URL, func() string {
		mu.Lock()
		defer mu.Unlock()
		return string(queries)
	}
}

func says(t *testing.T, text string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func TestPublishingAndVisiting(t *testing.T) {
	t.Parallel()
	dir, nodes := up(t, 2, "--members", "6", "--anonymous", "1")
	open, author := nodes[0], nodes[1]
	restart := func(t *testing.T) {
		tree.Skipstone(t).Run("devnet", "stop", "--dir", dir, "node-1")
		tree.Skipstone(t).Run("devnet", "start", "--dir", dir, "node-1")
	}
	on := func(t *testing.T) rig.Program { return tree.IPFS(t, author.Repo) }
	resolver, asked := mockResolver(t)
	author.Configure("DNS.Resolvers", fmt.Sprintf(`{".": %q}`, resolver))
	author.Configure("Experimental.GatewayOverLibp2p", "true")
	author.PinPorts()
	restart(t)
	browser := proxyOf(open)
	other, read := author.Given("not for visitors").Run("add", "-Q"), open.Given("only read").Run("add", "-Q", "--fast-provide-wait")
	author.Run("cat", read)

	t.Run("one DAG", func(t *testing.T) {
		author, site := on(t), t.TempDir()
		rig.Write(t, filepath.Join(site, "index.html"), "<h1>first</h1>")
		rig.Write(t, filepath.Join(site, "papers", "é 1.txt"), "0123456789")
		rig.Write(t, filepath.Join(site, "_redirects"), "/app/* /index.html 200\n/out/* /../:splat 200\n")
		root := author.Run("add", "-rQ", "--pin=false", site)
		author.Fails("not all of", "skipstone", "service", "publish", "leaflets", open.Given("elsewhere").Run("add", "-Q"))
		author.Fails("is not a CID", "skipstone", "service", "publish", "leaflets", "/ipns/example.com")
		rig.Contains(t, author.Run("skipstone", "service", "publish", "Leaflets", root), "leaflets.skip:80 is online")
		rig.Contains(t, author.Run("pin", "ls", root), "recursive")

		page := browser.get("http://www.leaflets.skip/")
		rig.Contains(t, page, "200 OK", "<h1>first</h1>", "no-cache")
		for _, telling := range []string{"Date", "Server", author.ID(), "kubo"} {
			rig.Equal(t, "the answer has "+telling, strings.Contains(page, telling), false)
		}
		rig.Contains(t, browser.get("http://leaflets.skip/papers"), "301", "Location:[/papers/]")
		rig.Contains(t, browser.get("http://leaflets.skip/papers/"), "200 OK", "é 1.txt")
		rig.Contains(t, browser.get("http://leaflets.skip/papers/é%201.txt", "Range", "bytes=2-4"), "206", "\n234")
		rig.Contains(t, browser.get("http://leaflets.skip/app/any"), "<h1>first</h1>")
		for _, path := range []string{"/ipfs/" + other, "/../" + other, "/%2e%2e/" + other, "/out/" + other, "/ipns/chosen.example", "/routing/v1/peers/" + author.ID(), "/version"} {
			if got := browser.get("http://leaflets.skip" + path); strings.HasPrefix(got, "2") || strings.Contains(got, "not for visitors") {
				t.Errorf("%s: %s", path, got)
			}
		}
		rig.Contains(t, browser.get("http://leaflets.skip:81/"), "connection refused")

		author.Run("skipstone", "service", "publish", "leaflets", author.Given("second").Run("add", "-Q", "--pin=false"))
		rig.Contains(t, browser.get("http://leaflets.skip/"), "\nsecond")
	})

	t.Run("the node's own gateway", func(t *testing.T) {
		author := on(t)
		gateway := strings.TrimPrefix(strings.TrimSpace(rig.Read(t, filepath.Join(author.Repo, "gateway"))), "http://")
		author.Run("skipstone", "service", "add", "mirror", "localhost:"+rig.Must(url.Parse("//"+gateway)).Port())
		rig.Contains(t, browser.get("http://mirror.skip/ipfs/"+other), "200 OK", "not for visitors")
		child := strings.Fields(author.Run("refs", author.Given(rig.Noise(1, 100)).Run("add", "-Q", "--chunker", "size-32")))[0]
		rig.Eventually(t, "a part of a pin is served", func() bool { return strings.HasPrefix(browser.get("http://mirror.skip/ipfs/"+child), "200") })

		peers := "/routing/v1/peers/" + open.ID()
		for _, path := range []string{"/ipfs/" + read, "/ipns/chosen.example", peers, "/version", "/"} {
			rig.Contains(t, browser.get("http://mirror.skip"+path, "X-Forwarded-Host", "chosen.example"), "404")
		}
		author.Fails("", "resolve", "/ipns/mirror.skip")
		rig.Equal(t, "what DNS was asked", asked(), "")
		rig.Equal(t, "it serves HTTP under its peer ID", strings.Contains(author.Run("id", "-f", "<protocols>"), "/http/"), false)

		// Its own user gets that, and its resolver is the one that is watched.
		rig.Equal(t, "what it has read", gatewayGet(t, author, "/ipfs/"+read), "only read")
		rig.Contains(t, gatewayGet(t, author, peers), open.ID())
		author.Fails("", "swarm", "connect", "/dnsaddr/chosen.example")
		rig.Contains(t, asked(), "chosen")
	})

	t.Run("ports", func(t *testing.T) {
		author, dead := on(t), "127.0.0.1:"+devnet.FreePort()
		author.Run("skipstone", "service", "add", "clinic:80", says(t, "web"))
		author.Run("skipstone", "service", "add", "clinic:8080", says(t, "other"))
		author.Fails("already", "skipstone", "service", "add", "clinic:80", dead)
		author.Fails("NAME:PORT", "skipstone", "service", "add", "clinic:http", dead)
		rig.Contains(t, author.Run("skipstone", "service", "add", "clinic:25", dead), "nothing is listening")
		rig.Contains(t, author.Run("skipstone", "service", "ls"), "clinic.skip:25  "+dead+"  offline: nothing is listening")
		rig.Contains(t, browser.get("http://clinic.skip/"), "\nweb")
		rig.Contains(t, browser.get("http://clinic.skip:8080/"), "\nother")
		for address, want := range map[string]string{
			"clinic.skip:25": "connection refused", "clinic.skip:26": "connection refused", "nobody.skip": "host unreachable", says(t, ""): "not allowed",
		} {
			rig.Contains(t, browser.get("http://"+address), want)
		}
		author.Run("skipstone", "service", "rm", "clinic:8080")
		rig.Contains(t, browser.get("http://clinic.skip:8080/"), "connection refused")

		port := devnet.FreePort()
		tree.IPFS(t, open.Repo).Run("skipstone", "forward", "clinic:80", port)
		_, body := httpGet(t, "http://"+net.JoinHostPort("127.0.0.1", port))
		rig.Equal(t, "through a forwarded port", body, "web")

		meetings := func() int { return strings.Count(tree.IPFS(t, open.Repo).Run("skipstone", "circuit", "ls"), "\n4  ") }
		before := meetings()
		for _, v := range []visitor{browser.as("ann", "1"), browser.as("ann", "2"), browser.as("ann", "1")} {
			rig.Contains(t, v.get("http://clinic.skip/"), "\nweb")
		}
		rig.Eventually(t, "each password has a meeting of its own", func() bool { return meetings() == before+2 })
	})

	t.Run("unrelated reads", func(t *testing.T) {
		author, open := on(t), tree.IPFS(t, open.Repo)
		built := func() int { return strings.Count("\n"+author.Run("skipstone", "circuit", "ls"), "\n1  ") }
		before := built()
		for i := range 8 {
			root := open.Given(fmt.Sprint("read ", i)).Run("add", "-Q", "--fast-provide-wait")
			if i%2 == 0 {
				author.Run("cat", root)
			} else {
				gatewayGet(t, author, "/ipfs/"+root)
			}
		}
		rig.Equal(t, "eight reads have taken new circuits", built() >= before+6, true)
	})

	t.Run("a restart", func(t *testing.T) {
		on(t).Run("repo", "gc")
		restart(t)
		rig.Eventually(t, "it is back", func() bool { return strings.HasSuffix(browser.get("http://leaflets.skip/"), "\nsecond") })
		rig.Equal(t, "providers", tree.IPFS(t, open.Repo).Run("routing", "findprovs", other), "")
	})
}
