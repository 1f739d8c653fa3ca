package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	relay "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/multiformats/go-multistream"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// vain is how long a read is tried that should fail. One that should work has rig.Patience.
const vain = 2 * time.Second

// A generous member offers its blocks in every way that Kubo has.
type generous struct {
	*node
	files atomic.Int32
}

func newGenerous(o rig.Operator) *generous {
	n := newMember(o)
	n.Configure("Experimental", `{"GatewayOverLibp2p": true, "Libp2pStreamMounting": true}`)
	n.Configure("Pubsub.Enabled", "true")
	n.Configure("Internal.Libp2pForceReachability", `"public"`) // which starts the relay
	return &generous{node: n}
}

func (g *generous) start() {
	g.node.start()
	g.Run("p2p", "listen", "/x/gateway", g.Run("config", "Addresses.Gateway"))
}

// fresh adds a file that nobody else has.
func (g *generous) fresh() (text, block string) {
	text = fmt.Sprint("secret ", g.files.Add(1))
	return text, g.add(text, "--raw-leaves", "--fast-provide-wait")
}

// An outsider is a stock Kubo, which does not care whether it is a member.
type outsider struct {
	*node
	// tunnels are local addresses, by the protocol that they lead to.
	tunnels map[string]string
	heard   chan string
}

// newOutsider takes over a repo's identity, if one is given.
func newOutsider(t *testing.T, of *generous, identity *node) *outsider {
	o := &outsider{node: newStockNode(t), tunnels: map[string]string{}, heard: make(chan string, 1000)}
	o.Configure("Routing.Type", `"none"`)
	o.Configure("Experimental.Libp2pStreamMounting", "true")
	o.Configure("Pubsub.Enabled", "true")
	if identity != nil {
		var config struct{ Identity json.RawMessage }
		rig.Check(t, json.Unmarshal([]byte(rig.Read(t, filepath.Join(identity.Repo, "config"))), &config))
		o.Configure("Identity", string(config.Identity))
	}
	o.start()
	o.Run("swarm", "connect", of.addr())
	for _, id := range []string{"/http/1.1", "/x/gateway"} {
		port := devnet.FreePort()
		o.Run("p2p", "forward", "--allow-custom-protocol", id, "/ip4/127.0.0.1/tcp/"+port, "/p2p/"+of.ID())
		o.tunnels[id] = "127.0.0.1:" + port
	}
	o.Background(pieces(o.heard), "pubsub", "sub", "news")
	return o
}

// openTunnel leaves a stream open, and returns a wait for its end.
func (o *outsider) openTunnel() (cut func()) {
	t, tunnel := o.T, rig.Must(net.Dial("tcp", o.tunnels["/x/gateway"]))
	t.Cleanup(func() { _ = tunnel.Close() })
	_, err := io.WriteString(tunnel, "HEAD /ipfs/bafkqaaa HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
	rig.Check(t, err)
	_, err = tunnel.Read(make([]byte, 1))
	rig.Check(t, err)
	return func() {
		rig.Check(t, tunnel.SetReadDeadline(time.Now().Add(time.Minute)))
		_, err := io.Copy(io.Discard, tunnel)
		rig.Equal(t, "its tunnel is open a minute later", errors.Is(err, os.ErrDeadlineExceeded), false)
	}
}

type pieces chan string

func (p pieces) Write(b []byte) (int, error) {
	p <- string(b)
	return len(b), nil
}

// tries has each way tried until it works or, if none should, for a while.
func (o *outsider) tries(g *generous, who string, want bool) {
	t, patience := o.T, vain
	if t.Helper(); want {
		patience = rig.Patience
	}
	text, block := g.fresh()
	ways := map[string]func() bool{
		"Bitswap": func() bool {
			out, _, _ := o.Try("cat", "--timeout", patience.String(), block)
			return out == text
		},
		"pubsub": func() bool {
			for g.Given(text).Succeeds("pubsub", "pub", "news"); len(o.heard) > 0; {
				if strings.Contains(<-o.heard, text) {
					return true
				}
			}
			return false
		},
	}
	for id, address := range o.tunnels {
		ways[id] = func() bool {
			client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
			response, err := client.Get("http://" + address + "/ipfs/" + block + "?format=raw")
			if err != nil {
				return false
			}
			defer response.Body.Close()
			body, _ := io.ReadAll(response.Body)
			return string(body) == text
		}
	}
	o.Run("swarm", "connect", g.addr())
	var trying sync.WaitGroup
	for name, works := range ways {
		trying.Go(func() {
			got := works()
			for end, poll := time.Now().Add(patience-vain/2), time.Tick(250*time.Millisecond); !got && time.Now().Before(end); <-poll {
				got = works()
			}
			if got != want {
				t.Errorf("%s gets the block by %s: %v", who, name, got)
			}
		})
	}
	trying.Wait()
}

// served returns the protocols for which the daemon does not turn a stranger away, of all
// that it says it has. Ours are left out, since they ask for a certificate in any network.
func served(t *testing.T, g *generous) (open []protocol.ID, relays bool) {
	h, to := rig.Must(light.NewHost(light.Loopback)), rig.Must(peer.AddrInfoFromString(g.addr()))
	defer func() { _ = light.CloseHost(h) }()
	rig.Check(t, h.Connect(t.Context(), *to))
	offered := slices.DeleteFunc(rig.Must(h.Peerstore().GetProtocols(to.ID)), func(id protocol.ID) bool { return strings.HasPrefix(string(id), "/skipstone/") })
	rig.Contains(t, fmt.Sprint(offered), "/ipfs/bitswap/1.2.0", "/http/1.1", "/meshsub/", "/x/", "/libp2p/circuit/relay/0.2.0/hop", "/ipfs/ping/")
	offered[slices.Index(offered, "/x/")] = "/x/gateway" // Kubo names only the prefix of its tunnels
	for _, id := range offered {
		s := rig.Must(h.Network().NewStream(t.Context(), to.ID))
		rig.Check(t, s.SetDeadline(time.Now().Add(rig.Patience)))
		err := multistream.SelectProtoOrFail(id, s)
		if _ = s.CloseWrite(); err == nil {
			_, err = s.Read(make([]byte, 1))
		}
		// A handler answers, closes or resets in its own way. Only the host has this code.
		if reset, ok := errors.AsType[*network.StreamError](err); !ok || reset.ErrorCode != network.StreamResourceLimitExceeded {
			open = append(open, id)
		}
		_ = s.Reset()
	}
	_, err := relay.Reserve(t.Context(), h, *to)
	slices.Sort(open)
	return open, err == nil
}

// An ear is a web server that counts those who connect.
func ear(t *testing.T) (server *httptest.Server, calls *atomic.Int32) {
	calls, server = new(atomic.Int32), httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			calls.Add(1)
		}
	}
	server.Start()
	t.Cleanup(server.Close)
	return server, calls
}

// The public network shows that each of these attacks would work.
func TestOnlyMembersReadInAPrivateNetwork(t *testing.T) {
	t.Parallel()
	for name, private := range map[string]bool{"private": true, "public": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := tree.Found(t, fmt.Sprint("--private=", private))
			stopAuthority := o.Serve()
			router, routerCalls := ear(t)
			web, webCalls := ear(t)

			g, other, leaver, client := newGenerous(o), newMember(o), newMember(o), newMember(o, "--client")
			g.Set("PublicRouters", router.URL)
			g.Configure("HTTPRetrieval.Enabled", "true")
			leaver.Configure("Addresses.AppendAnnounce", quoted(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/http", web.Listener.Addr().(*net.TCPAddr).Port)))
			g.start()
			other.start(g.node)
			leaver.start(g.node, other)
			client.start(g.node, other, leaver)
			for _, reader := range []*node{leaver, client} {
				text, block := g.fresh()
				rig.Equal(t, "what a member or client reads", reader.Run("cat", block), text)
			}
			rig.Equal(t, "what a member reads from a client", g.Run("cat", client.add("a client's")), "a client's")

			stranger := newOutsider(t, g, nil)
			stranger.tries(g, "a stock Kubo", !private)
			open, relays := served(t, g)
			rig.Equal(t, "it relays for a stranger", relays, !private)
			if private {
				rig.Equal(t, "what is open to a stranger", fmt.Sprint(open), "[/ipfs/id/1.0.0 /ipfs/id/push/1.0.0 /libp2p/autonat/2/dial-back]")
				g.awaitProblem("PublicRouters are not asked")
			} else {
				rig.Contains(t, fmt.Sprint(open), "/ipfs/bitswap/1.2.0", "/http/1.1", "/meshsub/", "/x/gateway", "/ipfs/ping/")
			}

			// The block is announced by a member that has a web address, and then has it no more.
			wanted := leaver.add("gone", "--raw-leaves", "--fast-provide-wait")
			leaver.shutDown()
			stopWanting := g.Background(io.Discard, "cat", wanted)
			told := func() [3]bool {
				g.Succeeds("routing", "findprovs", rawCID("absent"))
				return [3]bool{strings.Contains(stranger.Run("bitswap", "wantlist", "--peer", g.ID()), wanted), routerCalls.Load() > 0, webCalls.Load() > 0}
			}
			rig.Eventually(t, "it wants the block", func() bool { return strings.Contains(client.Run("bitswap", "wantlist", "--peer", g.ID()), wanted) })
			if !private {
				rig.Eventually(t, "the router and the web server are told", func() bool { return told() == [3]bool{false, true, true} })
			}

			// Its node would stand down when it is revoked, so it runs a stock Kubo instead.
			villain := newOutsider(t, g, leaver)
			villain.tries(g, "a member with stock Kubo", true)
			cut := villain.openTunnel()
			g.Await("the roster has all three", func(s rig.Status) bool { return s.Listed == 3 })
			o.Admin("revoke", villain.ID())
			g.Await("it knows", func(s rig.Status) bool { return s.Listed == 2 })
			if private {
				cut()
			}
			villain.tries(g, "a revoked member", !private)
			rig.Equal(t, "who knows what it wants", told(), [3]bool{false, !private, !private})
			stopWanting(os.Kill)

			stopAuthority(os.Kill)
			g.stop(os.Kill)
			g.start()
			var both sync.WaitGroup
			both.Go(func() { stranger.tries(g, "after a restart with the authority down, a stock Kubo", !private) })
			villain.tries(g, "after that, a revoked member", !private)
			both.Wait()
			text, block := g.fresh()
			client.Run("swarm", "connect", g.addr())
			rig.Equal(t, "what a client then reads", client.Run("cat", block), text)
		})
	}
}
