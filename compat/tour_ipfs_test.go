package compat

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file is the tours of `ipfs skipstone`, and of the devnets that they run on.

// ask runs a subcommand of `ipfs skipstone`, and returns its JSON.
func ask(p rig.Program, args ...string) string {
	p.T.Helper()
	return p.Run(slices.Concat([]string{"skipstone"}, args, []string{"--enc=json"})...)
}

func metricsURL(p rig.Program) string {
	return "http://127.0.0.1:" + filepath.Base(rig.Read(p.T, filepath.Join(p.Repo, "api"))) + "/debug/metrics/prometheus"
}

func neverReprovide(p rig.Program) {
	p.Run("config", "--json", "Provide.Enabled", "true")
	p.Run("config", "Provide.DHT.Interval", "0")
}

// website serves one text on loopback, and returns its HOST:PORT.
func website(t *testing.T, text string) string {
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }))
	t.Cleanup(web.Close)
	return web.Listener.Addr().String()
}

// publicRouter serves /routing/v1 on loopback, with one provider for everything, and returns its URL.
func publicRouter(t *testing.T, provider string) string {
	router := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = fmt.Fprintf(w, `{"Providers": [{"Schema": "peer", "ID": %q, "Protocols": ["transport-bitswap"]}]}`, provider)
	}))
	t.Cleanup(router.Close)
	return router.URL
}

// browser opens a node's proxy, and returns a client of it.
func browser(p rig.Program) *http.Client {
	proxy := &url.URL{Scheme: "socks5h", Host: "127.0.0.1:" + devnet.FreePort()}
	rig.Contains(p.T, ask(p, "socks", proxy.Port()), proxy.Host)
	return &http.Client{Timeout: rig.Patience, Transport: &http.Transport{Proxy: http.ProxyURL(proxy), DisableKeepAlives: true}}
}

func tourNode(t *testing.T, build rig.Build, s surface) {
	dir, nodes := build.Up(t, 3, append(unusual, "--members", "9", "--anonymous", "2", "--private=false")...)
	a, b, anonymous := nodes[0], nodes[1], nodes[2]
	net := func(args ...string) string {
		return build.Skipstone(t).Run(append([]string{"devnet", "--dir", dir}, args...)...)
	}
	rig.Equal(t, "parameters", paramsOf(t, filepath.Join(dir, "authority")), unusualParams)
	rig.Contains(t, net("status"), "12 members are running")
	rig.Contains(t, net("status", "--json"), b.ID())
	key := b.Status().Key

	root := a.Given("hello").Run("add", "-Q", "--fast-provide-wait")
	rig.Contains(t, ask(a, "status"), a.ID())
	rig.Contains(t, a.Run("skipstone", "status"), "Status:       ready")
	rig.Contains(t, ask(anonymous, "status"), `"Anonymous":true`)
	rig.Contains(t, ask(b, "table"), key)
	rig.Contains(t, ask(b, "lookup", root), `"Holds":true`)
	rig.Contains(t, ask(a, "lookup", key), b.ID())
	rig.Contains(t, ask(a, "range", key, key), b.ID())
	rig.Contains(t, ask(a, "verify", key), `"Valid":true`, b.ID())
	rig.Equal(t, "relays", strings.Count(ask(a, "circuit", "build", "--hops", "4"), `"Peer"`), 4)
	rig.Contains(t, ask(a, "circuit", "ls"), `"Peer"`)
	fingerprint := rig.Decode[struct{ Fingerprint string }](a, "skipstone", "agree", key, "--shares", "4", "--threshold", "3", "--enc=json").Fingerprint
	rig.Eventually(t, "the other side has the key", func() bool { return strings.Contains(ask(b, "agreed"), fingerprint) })

	next := b.Listen("--topic", "news")
	a.Given("on no topic").Fails("not listening", "skipstone", "send", key)
	ask(a.Given("to one"), "send", key, "--topic", "news")
	rig.Equal(t, "a message", fmt.Sprintf("%s", next()), "{"+a.ID()+" to one}")
	ask(a.Given("to all"), "multicast", "00", "ffffffffffffffff", "--topic", "news")
	rig.Equal(t, "a multicast", string(next().Data), "to all")

	ask(a, "service", "add", "clinic", website(t, "hidden"))
	ask(a, "service", "add", "shop", website(t, "revealed"), "--reveal")
	rig.Contains(t, ask(a, "service", "ls"), `"clinic"`, `"Reveal":true`)
	rig.Equal(t, "through the proxy", httpGet(browser(b), "http://clinic.skip/"), "hidden")
	port := devnet.FreePort()
	ask(b, "forward", "shop", port)
	rig.Equal(t, "through the port", httpGet(http.DefaultClient, "http://127.0.0.1:"+port), "revealed")
	ask(a, "service", "add", "clinic:22", website(t, "one port"))
	rig.Contains(t, ask(a, "service", "publish", "leaflets", root, "--reveal"), `"Reveal":true`)
	rig.Contains(t, ask(a, "service", "ls"), `"Port":22`, "/ipfs/"+root)
	rig.Equal(t, "by port, and published", httpGet(browser(b), "http://clinic.skip:22/")+httpGet(browser(b), "http://leaflets.skip/"), "one porthello")
	rig.Contains(t, ask(a, "service", "rm", "clinic:22"), `"Port":22`)
	ask(b, "service", "forget", "clinic")
	ask(a, "service", "rm", "shop")
	rig.Equal(t, "a removed service is listed", strings.Contains(ask(a, "service", "ls"), "shop"), false)

	a.Given(rig.Noise(1, 1600)).Run("add", "--chunker", "size-8") // so that each member owns a record
	rig.Eventually(t, "a circuit passes it", func() bool { return strings.Contains(ask(b, "circuit", "build", "--hops", "5"), a.ID()) })
	s.scrape(t, metricsURL(a), "overlay_neighbours", "overlay_request_seconds", "records_held", "records_held_bytes",
		"announced_blocks_total", "circuit_build_seconds", "circuit_step_seconds", "circuits_relayed", "introductions_total")
	visits, visitor := 0, browser(b)
	rig.Eventually(t, "an onion has passed it", func() bool { // their paths are random
		visits++
		ask(a, "service", "add", fmt.Sprint("site-", visits), website(t, ""))
		httpGet(visitor, fmt.Sprintf("http://site-%d.skip/", visits))
		return strings.Contains(httpGet(http.DefaultClient, metricsURL(b)), "skipstone_onions_total{")
	})
	s.scrape(t, metricsURL(b), "onions_total")

	net("stop", "node-1", "--kill")
	b.Set("Hops", "5")
	b.Set("MemberQuota", "1B")
	b.Set("RecordLifetime", "2s")
	neverReprovide(b)
	// A daemon does not start with a key that it does not know. What these do is for e2e to show.
	b.Set("Capacity", "1GiB")
	b.Set("ConnectionsPerAddress", "256")
	b.Set("FetchAhead", "false")
	b.Set("Shortcuts", "false")
	routingAPI := "127.0.0.1:" + devnet.FreePort()
	b.Set("RoutingAPI", routingAPI)
	b.Set("PublicRouters", publicRouter(t, anonymous.ID()))
	net("start", "node-1")
	rig.Eventually(t, "the routing API names the provider", func() bool {
		return strings.Contains(httpGet(http.DefaultClient, "http://"+routingAPI+"/routing/v1/providers/"+root), a.ID())
	})
	absent := b.Given("absent").Run("add", "-Q", "--only-hash")
	rig.Equal(t, "the provider that the public router names", b.Run("routing", "findprovs", absent), anonymous.ID())
	rig.Equal(t, "relays by Hops", strings.Count(ask(b, "circuit", "build"), `"Peer"`), 5)
	a.Given(rig.Noise(2, 1600)).Run("add", "--chunker", "size-8")
	s.scrape(t, metricsURL(b), "records_refused_total")
	brief := b.Given("brief").Run("add", "-Q", "--fast-provide-wait")
	rig.Eventually(t, "a record has expired", func() bool { return a.Run("routing", "findprovs", brief) == "" })

	rig.Contains(t, ask(anonymous, "leave"), "Stranded")
	rival := impersonate(dir, b)
	rig.Eventually(t, "a conflict shows", func() bool { return strings.Contains(ask(a, "status"), `"Conflicts"`) })
	rig.Check(t, rival.Close())

	net("down")
	a.Set("Anonymous", "true")
	a.Daemon()
	rig.Contains(t, ask(a, "status"), `"Anonymous":true`)
	rig.Eventually(t, "it says that it is isolated, and why its service is offline", func() bool {
		return strings.Contains(ask(a, "status"), "no other member") && strings.Contains(ask(a, "service", "ls"), `"Problem"`)
	})
	rig.Contains(t, ask(a, "service", "ls"), `"Online":false`)
}

// impersonate has the devnet's authority certify a second peer for a node's key.
func impersonate(dir string, victim rig.Program) *light.Member {
	h := rig.Must(light.NewHost(light.Loopback))
	credential := rig.Must(member.LoadCredential(filepath.Join(victim.Repo, "skipstone", "credential.json")))
	place := *credential.Certificate
	place.PublicKey = h.Peerstore().PubKey(h.ID())
	credential.Certificate = rig.Must(cert.SignCertificate(rig.Must(authority.Open(filepath.Join(dir, "authority"))).Identity(), place))
	credential.AuthorityAddrs = nil
	return rig.Must(light.Start(h, credential, light.Options{}))
}

func tourNamedKeys(t *testing.T, build rig.Build, s surface) {
	dir, nodes := build.Up(t, 2, "--members", "2", "--faulty", "2", "--attack", "lie", "--keys", "named", "--servers", "1", "--no-broadcast")
	a, b := nodes[0], nodes[1]
	rig.Contains(t, build.Skipstone(t).Run("devnet", "status", "--dir", dir, "--json"), `"Attack":"lie"`, `"etcd-0"`)
	rig.Equal(t, "the peers of the broadcast", a.Run("config", devnet.BroadcastKey+".MaxPeers"), "0")
	next := b.Listen()
	for _, text := range []string{"--text", "-t"} {
		rig.Contains(t, ask(a, "lookup", text, "node-1"), b.ID())
		rig.Contains(t, ask(a, "range", text, "node-1", "node-2"), b.ID())
		// As hex, these two would be a range with nobody in it.
		rig.Equal(t, "members from aa round to 00", strings.Count(ask(a, "range", text, "aa", "00"), `"Peer"`), 6)
		ask(a.Given("one"), "send", text, "node-1")
		rig.Equal(t, "a message", string(next().Data), "one")
		ask(a.Given("all"), "multicast", text, "aa", "00")
		rig.Equal(t, "a multicast", string(next().Data), "all")
		// A liar on a path keeps its share.
		rig.Eventually(t, "they agree", func() bool { return a.Succeeds("skipstone", "agree", text, "node-1", "--threshold", "2") })
	}
	// A forgery is checked, and so counted, only if it comes before the true message.
	dropped := regexp.MustCompile(`overlay_messages_dropped_total\S* [1-9]`)
	rig.Eventually(t, "a forgery has come first", func() bool {
		b.Succeeds("skipstone", "range", "-t", "aa", "00")
		return dropped.MatchString(httpGet(http.DefaultClient, metricsURL(b)))
	})
	s.scrape(t, metricsURL(b), "overlay_messages_dropped_total")
}
