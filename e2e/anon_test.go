package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

type place struct{ Key, Peer string }

func TestAnonymityAmongByzantineMembers(t *testing.T) {
	t.Parallel()
	dir, nodes := up(t, 3, "--members", "16", "--faulty", "4", "--attack", "mixed", "--anonymous", "2", public)
	on := func(t *testing.T) (a, b, reader rig.Program) {
		return tree.IPFS(t, nodes[0].Repo), tree.IPFS(t, nodes[1].Repo), tree.IPFS(t, nodes[2].Repo)
	}
	proxy := &url.URL{Scheme: "socks5h", Host: "127.0.0.1:" + devnet.FreePort()}
	browser := &http.Client{Timeout: rig.Patience, Transport: &http.Transport{Proxy: http.ProxyURL(proxy), DisableKeepAlives: true}}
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
		data := rig.Noise(5, 50<<20)
		root := a.Given(data).Run("add", "-Q")
		rig.Equal(t, "contents", reader.Raw("cat", root) == data, true)
		small := a.Given("named").Run("add", "-Q")
		a.Run("name", "publish", small)
		rig.Equal(t, "name", reader.Run("name", "resolve", a.ID()), "/ipfs/"+small)
		rig.Equal(t, "through the gateway", gatewayGet(t, reader, "/ipfs/"+small), "named")

		providers := b.Run("routing", "findprovs", root) // with those who withhold
		rig.Contains(t, providers, a.ID())
		rig.Equal(t, "the reader is a provider", strings.Contains(providers, reader.ID()), false)
		rig.Equal(t, "the reader's own copy", reader.Raw("--offline", "cat", small), "named")
		rig.Equal(t, "the publisher admits to the block", admitsTo(t, a, small), true)
		rig.Equal(t, "the reader admits to the block", admitsTo(t, reader, small), false)

		reader.Fails("nothing is published anonymously", "provide", "once", small)
		large := rig.Noise(7, 3<<20)
		rig.Equal(t, "a large block", reader.Raw("block", "get", a.Given(large).Run("block", "put", "--allow-big-block")) == large, true)
	})

	t.Run("proofs, circuits and agreement", func(t *testing.T) {
		a, b, _ := on(t)
		key := rig.Decode[rig.Status](b, "skipstone", "status", "--enc=json").Key
		type proof struct {
			Valid bool
			Owner place
		}
		rig.Equal(t, "proof", rig.Decode[proof](a, "skipstone", "verify", key, "--enc=json"), proof{true, place{key, b.ID()}})
		rig.Equal(t, "relays", len(rig.Decode[struct{ Relays []place }](a, "skipstone", "circuit", "build", "--hops", "4", "--enc=json").Relays), 4)
		rig.Contains(t, a.Run("skipstone", "circuit", "ls"), "4  ")
		fingerprint := a.Run("skipstone", "agree", key)
		rig.Eventually(t, "the other side has the key", func() bool { return strings.Contains(b.Run("skipstone", "agreed"), fingerprint) })
	})

	t.Run("a hidden service", func(t *testing.T) {
		a, b, _ := on(t)
		pages := map[string]string{"/big": rig.Noise(6, 20<<20), "/": "hello"}
		web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, pages[r.URL.Path]) }))
		defer web.Close()
		a.Run("skipstone", "service", "add", "Clinic", web.Listener.Addr().String())
		b.Fails("taken", "skipstone", "service", "add", "clinic", "127.0.0.1:1")
		b.Fails("no service has this name", "skipstone", "forward", "nobody", devnet.FreePort())
		rig.Contains(t, b.Run("skipstone", "socks", proxy.Port()), proxy.Host)

		rig.Check(t, fetch("http://clinic.skip/big", pages["/big"]))
		var visits errgroup.Group
		for range 50 {
			visits.Go(func() error { return fetch("http://CLINIC.skip/", "hello") })
		}
		rig.Check(t, visits.Wait())
		rig.Equal(t, "the proxy reaches other hosts", fetch(web.URL, "hello") == nil, false)

		tree.Skipstone(t).Run("devnet", "stop", "--dir", dir, "--kill", "node-0")
		tree.Skipstone(t).Run("devnet", "start", "--dir", dir, "node-0")
		rig.Eventually(t, "the service is back", func() bool { return fetch("http://clinic.skip/", "hello") == nil })
	})
}

func TestWithNoCircuitReadingFailsAndSaysWhy(t *testing.T) {
	t.Parallel()
	_, nodes := up(t, 2, "--anonymous", "1")
	nodes[1].Fails("no anonymous circuit", "cat", nodes[0].Given("in the open").Run("add", "-Q"))
}

func TestNeighboursDoNotHearWhatAnAnonymousNodeWants(t *testing.T) {
	t.Parallel()
	_, nodes := tree.Up(t, 5, "--anonymous", "4", public)
	reader, heard := nodes[4], eavesdrop(t, true, nodes...)
	absent := func(text string) string { return reader.Given(text).Run("add", "-Q", "--only-hash") }
	rig.Equal(t, "contents", reader.Run("cat", nodes[0].Given("at hand").Run("add", "-Q")), "at hand")
	// It is nowhere, since a want that is met at once may be cancelled before it is sent.
	secret := absent("in secret")
	reader.Fails("deadline exceeded", "--timeout", "3s", "cat", secret)
	for i, p := range nodes[:4] {
		open := absent(fmt.Sprint("in the open ", i))
		p.Background(io.Discard, "cat", open)
		rig.Eventually(t, "an open read is heard", func() bool { return heard(open) })
	}
	rig.Equal(t, "the anonymous read is heard", heard(secret), false)
}
