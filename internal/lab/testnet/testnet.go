// Package testnet builds whole networks inside one test: a real authority and
// real members, on in-memory libp2p links and in virtual time.
package testnet

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// Latency is the one-way delay of every link.
const Latency = 5 * time.Millisecond

// The seed does not fix the order in which goroutines draw, so a test must hold for
// every seed. Trying others is how to find one that holds by luck.
var seed = flag.Uint64("testnet.seed", 1, "the seed of keys, slots, vectors and paths in test networks")

// AuthorityAddrs are what the authority's settings say. Nothing listens there.
var AuthorityAddrs = []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/4100")}

// Found makes a network's authority. It is public, as only [Fenced] hosts have a fence.
// A package's TestMain may replace it, to keep the state elsewhere.
var Found = authority.InitPublic

// Config describes a network. The zero value gives the defaults.
type Config struct {
	Params   cert.Params
	Settings authority.Settings
	// Wrap, if not nil, is given every member's host.
	Wrap func(host.Host) host.Host
	// Options are for every correct member.
	Options light.Options
	// Authority, if not nil, is served in place of one founded with Params and Settings.
	Authority *authority.Authority
	// Start, if not zero, is the time at which the test begins.
	Start time.Time
}

// A Net is a network under test. Its methods fail the test on any error.
type Net struct {
	T         *testing.T
	Authority *authority.Authority
	// AuthorityHost serves Authority.
	AuthorityHost host.Host
	// Members are those that are running.
	Members   []*light.Member
	Coalition *adversary.Coalition
	Links     mocknet.Mocknet

	config Config
	random *rand.ChaCha8
	hosts  int
	server io.Closer
}

// Run runs test in virtual time with a network that has no members yet. A
// goroutine that outlives the network fails it.
func Run(t *testing.T, cfg Config, test func(*testing.T, *Net)) {
	t.Helper()
	// The runtime gives all of a bubble's timers one race context, and the detector
	// crashes if two threads fire them at once.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	cryptotest.SetGlobalRandom(t, *seed)
	t.Logf("to replay this network, give -testnet.seed %d", *seed)
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(cfg.Start))
		if cfg.Authority != nil {
			cfg.Params = cfg.Authority.Charter().Params
		} else if cfg.Params == (cert.Params{}) {
			cfg.Params = cert.DefaultParams()
		}
		n := &Net{T: t, Links: mocknet.New(), Coalition: adversary.NewCoalition(cfg.Params), config: cfg, random: rand.NewChaCha8([32]byte{})}
		n.Links.SetLinkDefaults(mocknet.LinkOptions{Latency: Latency})
		defer n.close()
		n.Authority = cfg.Authority
		if n.Authority == nil {
			var err error
			cfg.Settings.Listen = AuthorityAddrs
			n.Authority, err = Found(t.TempDir(), cfg.Params, cfg.Settings)
			n.Must(err)
		}
		n.AuthorityHost = n.HostWith(n.Authority.Identity())
		n.Serve(n.Authority)
		test(t, n)
	})
}

// Serve makes a the network's authority, in place of the last.
func (n *Net) Serve(a *authority.Authority) {
	if n.server != nil {
		n.Must(n.server.Close())
	}
	var err error
	n.Authority = a
	n.server, err = a.Serve(n.AuthorityHost)
	n.Must(err)
}

func (n *Net) close() {
	done := make(chan struct{})
	for _, m := range n.Members {
		go func() {
			_ = m.Stop()
			done <- struct{}{}
		}()
	}
	for range n.Members {
		<-done
	}
	if n.server != nil {
		_ = n.server.Close()
	}
	_ = n.Links.Close()
	time.Sleep(time.Hour) // lets libp2p's timers run out
}

// Must fails the test if err is not nil.
func (n *Net) Must(err error) {
	n.T.Helper()
	if err != nil {
		n.T.Fatal(err)
	}
}

// Host returns a host with a new identity, linked to all others.
func (n *Net) Host() host.Host {
	key, _, err := crypto.GenerateEd25519Key(n.random)
	n.Must(err)
	if n.config.Wrap != nil {
		return n.config.Wrap(n.HostWith(key))
	}
	return n.HostWith(key)
}

// HostWith is [Net.Host] for a given identity. Each call gives another address.
func (n *Net) HostWith(key crypto.PrivKey) host.Host {
	n.hosts++
	return n.HostAt(key, fmt.Sprintf("127.1.%d.%d", n.hosts/256, n.hosts%256))
}

// HostAt is [Net.HostWith] at a given IPv4 address. Nothing is ever sent there.
func (n *Net) HostAt(key crypto.PrivKey, ip string) host.Host {
	h, err := n.Links.AddPeer(key, ma.StringCast("/ip4/"+ip+"/tcp/4001"))
	n.Must(err)
	n.Reconnect(h.ID())
	return h
}

// Enrol has h join by a new invitation, and starts nothing.
func (n *Net) Enrol(h host.Host, terms authority.Terms) *member.Credential {
	n.T.Helper()
	invitation, err := n.Authority.Invite(terms)
	n.Must(err)
	credential, err := member.Join(n.T.Context(), h, invitation)
	n.Must(err)
	return credential
}

// Certify signs a certificate for h with the place of another, as only a corrupt
// authority would.
func (n *Net) Certify(h host.Host, like cert.Certificate) *cert.Certificate {
	like.PublicKey = h.Peerstore().PubKey(h.ID())
	c, err := cert.SignCertificate(n.Authority.Identity(), like)
	n.Must(err)
	return c
}

// Start runs a correct member, and waits for its join. Options come after the
// network's.
func (n *Net) Start(h host.Host, credential *member.Credential, o light.Options) *light.Member {
	n.T.Helper()
	m, err := light.Start(h, credential, n.config.Options.With(o))
	n.Must(err)
	n.Members = append(n.Members, m)
	_ = m.Wait(n.T.Context()) // a test may want it isolated
	return m
}

// Add enrols and starts a correct member.
func (n *Net) Add(terms authority.Terms) *light.Member {
	n.T.Helper()
	h := n.Host()
	return n.Start(h, n.Enrol(h, terms), light.Options{})
}

// Corrupt restarts a correct member as a faulty one, in the same place.
func (n *Net) Corrupt(m *light.Member, attack adversary.Attack) *light.Member {
	n.T.Helper()
	credential := m.Node.Credential()
	n.Stop(m)
	return n.startFaulty(m.Host, credential, attack)
}

func (n *Net) startFaulty(h host.Host, credential *member.Credential, attack adversary.Attack) *light.Member {
	m, err := light.StartFaulty(n.T.Context(), h, credential, n.Coalition, attack, n.config.Options.Relay)
	n.Must(err)
	n.Members = append(n.Members, m)
	return m
}

// Grow adds members, the faulty ones spread among the correct, and settles.
func (n *Net) Grow(correct, faulty int, attack adversary.Attack) {
	n.T.Helper()
	for i, started := 0, 0; i < correct+faulty; i++ {
		if !light.IsFaulty(i, faulty, correct+faulty) {
			n.Add(authority.Terms{})
			continue
		}
		h := n.Host()
		n.startFaulty(h, n.Enrol(h, authority.Terms{}), attack.Of(started))
		started++
	}
	n.Settle()
}

// Stop stops a member, which says goodbye and hangs up. Its host stays open.
func (n *Net) Stop(m *light.Member) {
	n.Must(m.Stop())
	for _, other := range m.Host.Network().Peers() {
		n.Must(m.Host.Network().ClosePeer(other))
	}
	n.Members = slices.DeleteFunc(n.Members, func(other *light.Member) bool { return other == m })
}

// Crash stops a member without a word.
func (n *Net) Crash(m *light.Member) {
	n.Isolate(m.Host.ID())
	n.Stop(m)
}

// Isolate cuts all links of a peer.
func (n *Net) Isolate(id peer.ID) {
	for _, other := range n.Links.Peers() {
		if other != id {
			_ = n.Links.UnlinkPeers(id, other) // it may be cut off itself
		}
	}
	synctest.Wait() // for dials that had found their links already
	conns := n.Links.Net(id).Conns()
	for _, c := range conns {
		n.Must(c.Close())
	}
	// Unlike a real connection, a mock one opens streams while it closes, and they
	// go on working. A member whose write has just failed opens one at once.
	synctest.Wait()
	for _, c := range conns {
		for _, s := range c.GetStreams() {
			n.Must(s.Reset())
		}
	}
}

// Reconnect links a peer to all others.
func (n *Net) Reconnect(id peer.ID) {
	for _, other := range n.Links.Peers() {
		if other != id && len(n.Links.LinksBetweenPeers(id, other)) == 0 {
			_, err := n.Links.LinkPeers(id, other)
			n.Must(err)
		}
	}
}

// Correct returns the running members that are not faulty, clients aside.
func (n *Net) Correct() []*light.Member {
	return slices.DeleteFunc(slices.Clone(n.Members), func(m *light.Member) bool { return m.Faulty != nil || m.Certificate().Client })
}

// Graph returns the definition's view of the running members.
func (n *Net) Graph() *definition.Graph {
	var certs []*cert.Certificate
	for _, m := range n.Members {
		if !m.Certificate().Client {
			certs = append(certs, m.Certificate())
		}
	}
	return definition.New(n.config.Params, certs)
}

// Member returns the running member that has a certificate's key.
func (n *Net) Member(c *cert.Certificate) *light.Member {
	return n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool { return m.Certificate().Key == c.Key })]
}

// Owners returns the running owners of a key, and the correct members that are not.
func (n *Net) Owners(key cert.Key) (owners, others []*light.Member) {
	for _, c := range n.Graph().Owners(key) {
		owners = append(owners, n.Member(c))
	}
	return owners, slices.DeleteFunc(n.Correct(), func(m *light.Member) bool { return slices.Contains(owners, m) })
}

// Settle waits until every correct member's table equals the definition.
func (n *Net) Settle() {
	n.T.Helper()
	n.Eventually("the tables settle", 5*time.Minute, func(context.Context) bool {
		graph := n.Graph()
		return !slices.ContainsFunc(n.Correct(), func(m *light.Member) bool { return !graph.Matches(m.Table()) })
	})
}

// Eventually fails the test unless done holds within limit, in virtual time.
func (n *Net) Eventually(what string, limit time.Duration, done func(context.Context) bool) {
	n.T.Helper()
	for deadline := time.Now().Add(limit); !done(n.T.Context()); time.Sleep(max(100*time.Millisecond, limit/600)) {
		if time.Now().After(deadline) {
			n.T.Fatalf("waited %v in vain until %s", limit, what)
		}
	}
}
