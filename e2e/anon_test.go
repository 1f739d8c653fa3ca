package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

type place struct{ Key, Peer string }

func TestAnonymityAmongByzantineMembers(t *testing.T) {
	dir, nodes := up(t, 3, "--members", "16", "--faulty", "4", "--attack", "mixed", "--anonymous", "2")
	on := func(t *testing.T) (a, b, reader program) {
		return ipfs(t, nodes[0].repo), ipfs(t, nodes[1].repo), ipfs(t, nodes[2].repo)
	}
	proxy := &url.URL{Scheme: "socks5h", Host: "127.0.0.1:" + devnet.FreePort()}
	browser := &http.Client{Timeout: patience, Transport: &http.Transport{Proxy: http.ProxyURL(proxy), DisableKeepAlives: true}}
	fetch := func(address, want string) error {
		response, err := browser.Get(address)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if got, err := io.ReadAll(response.Body); string(got) != want {
			return fmt.Errorf("%s gave %d bytes, %.80q: %w", address, len(got), got, err)
		}
		return nil
	}

	t.Run("reading", func(t *testing.T) {
		a, b, reader := on(t)
		data := noise(5, 50<<20)
		root := a.given(data).run("add", "-Q")
		equal(t, "contents", reader.raw("cat", root) == data, true)
		small := a.given("named").run("add", "-Q")
		a.run("name", "publish", small)
		equal(t, "name", reader.run("name", "resolve", a.id()), "/ipfs/"+small)
		equal(t, "through the gateway", gatewayGet(t, reader, "/ipfs/"+small), "named")

		equal(t, "providers", b.run("routing", "findprovs", root), a.id())
		a.run("pin", "rm", small)
		a.run("block", "rm", small)
		b.run("swarm", "connect", "/p2p/"+reader.id())
		b.fails("deadline", "cat", "--timeout", "3s", small)
	})

	t.Run("proofs, circuits and agreement", func(t *testing.T) {
		a, b, _ := on(t)
		key := decode[status](b, "skipstone", "status", "--enc=json").Key
		type proof struct {
			Valid bool
			Owner place
		}
		equal(t, "proof", decode[proof](a, "skipstone", "verify", key, "--enc=json"), proof{true, place{key, b.id()}})
		equal(t, "relays", len(decode[struct{ Relays []place }](a, "skipstone", "circuit", "build", "--hops", "4", "--enc=json").Relays), 4)
		contains(t, a.run("skipstone", "circuit", "ls"), "4  ")
		fingerprint := a.run("skipstone", "agree", key)
		eventually(t, "the other side has the key", func() bool { return strings.Contains(b.run("skipstone", "agreed"), fingerprint) })
	})

	t.Run("a hidden service", func(t *testing.T) {
		a, b, _ := on(t)
		pages := map[string]string{"/big": noise(6, 20<<20), "/": "hello"}
		web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, pages[r.URL.Path]) }))
		defer web.Close()
		a.run("skipstone", "service", "add", "Clinic", web.Listener.Addr().String())
		b.fails("taken", "skipstone", "service", "add", "clinic", "127.0.0.1:1")
		b.fails("no service has this name", "skipstone", "forward", "nobody", devnet.FreePort())
		contains(t, b.run("skipstone", "socks", proxy.Port()), proxy.Host)

		check(t, fetch("http://clinic.skip/big", pages["/big"]))
		var visits errgroup.Group
		for range 50 {
			visits.Go(func() error { return fetch("http://CLINIC.skip/", "hello") })
		}
		check(t, visits.Wait())
		equal(t, "the proxy reaches other hosts", fetch(web.URL, "hello") == nil, false)

		skipstone(t).run("devnet", "stop", "--dir", dir, "--kill", "node-0")
		skipstone(t).run("devnet", "start", "--dir", dir, "node-0")
		eventually(t, "the service is back", func() bool { return fetch("http://clinic.skip/", "hello") == nil })
	})

	// The recipe of docs/hidden-services.md.
	t.Run("publishing anonymously", func(t *testing.T) {
		_, b, author := on(t)
		author.run("config", "--json", "Gateway.NoFetch", "true")
		skipstone(t).run("devnet", "stop", "--dir", dir, "node-2")
		skipstone(t).run("devnet", "start", "--dir", dir, "node-2")
		root := author.given("a leaflet").run("add", "-Q")
		gateway := strings.TrimPrefix(strings.TrimSpace(string(must(os.ReadFile(filepath.Join(author.repo, "gateway"))))), "http://")
		author.run("skipstone", "service", "add", "leaflets", gateway)
		check(t, fetch("http://leaflets.skip/ipfs/"+root, "a leaflet"))
		equal(t, "providers", b.run("routing", "findprovs", root), "")
	})
}

func TestWithNoCircuitReadingFailsAndSaysWhy(t *testing.T) {
	_, nodes := up(t, 2, "--anonymous", "1")
	nodes[1].fails("no anonymous circuit", "cat", nodes[0].given("in the open").run("add", "-Q"))
}
