// Package light runs members without Kubo, correct and Byzantine, for the devnet,
// the tests, the plans and the benchmarks.
package light

import (
	"cmp"
	"context"
	"errors"
	"math"
	"net"
	"slices"

	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// Loopback is a free TCP port on this machine alone.
const Loopback = "/ip4/127.0.0.1/tcp/0"

// NewHost returns a small host that listens at addr, by TCP, and calls from there.
func NewHost(addr string, opts ...libp2p.Option) (host.Host, error) {
	var dialer net.Dialer
	if listen, err := ma.NewMultiaddr(addr); err != nil {
		return nil, err
	} else if ip, err := manet.ToIP(listen); err == nil && addr != Loopback {
		dialer.LocalAddr = &net.TCPAddr{IP: ip}
	}
	// Options given to libp2p.Transport make reflect types that are never freed.
	newTCP := func(u transport.Upgrader, r network.ResourceManager) (*tcp.TcpTransport, error) {
		return tcp.NewTCPTransport(u, r, nil, tcp.DisableReuseport(),
			tcp.WithDialerForAddr(func(ma.Multiaddr) (tcp.ContextDialer, error) { return &dialer, nil }))
	}
	return libp2p.New(append([]libp2p.Option{
		libp2p.ListenAddrStrings(addr),
		libp2p.Transport(newTCP),
		libp2p.Security(noise.ID, noise.New),
		libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.DisableMetrics(),
	}, opts...)...)
}

// Fenced is the option for a host of [NewHost] that keeps strangers out of a private network.
func Fenced(c *libp2p.Config) error {
	c.ResourceManager = byzskip.Fence(c.ResourceManager) // the option of that name refuses to replace one
	return nil
}

// A Member is a correct member, with a Node and a DHT, or a faulty one.
type Member struct {
	Host host.Host
	Node *byzskip.Node
	DHT  *dht.DHT
	// Anon is nil unless Options ask for it, and among named keys.
	Anon      *anon.Node
	Multipath *multipath.Service
	// Exchange is nil unless Options ask for a relay, or give blocks.
	Exchange *fetch.Exchange
	Faulty   *adversary.Member
}

// Options configure the layers of a correct member.
type Options struct {
	Node []byzskip.Option
	DHT  []dht.Option
	// Relay adds the anonymity layer, with an exchange to fetch for others by.
	Relay bool
	Anon  []anon.Option
	// Blocks, if not nil, are served over Bitswap.
	Blocks blockstore.Blockstore
	// Broadcast has the exchange ask connected peers as well as providers, as a daemon's does.
	Broadcast bool
}

// With returns both sets of options, of which more has the last word.
func (o Options) With(more Options) Options {
	return Options{
		Node:      slices.Concat(o.Node, more.Node),
		DHT:       slices.Concat(o.DHT, more.DHT),
		Relay:     o.Relay || more.Relay,
		Anon:      slices.Concat(o.Anon, more.Anon),
		Blocks:    cmp.Or(more.Blocks, o.Blocks),
		Broadcast: o.Broadcast || more.Broadcast,
	}
}

// Start puts a correct member on h, which it closes when it is closed.
func Start(h host.Host, credential *member.Credential, o Options) (m *Member, err error) {
	m = &Member{Host: h}
	m.Node, err = byzskip.New(h, credential, o.Node...)
	if err == nil {
		m.Multipath = multipath.New(m.Node)
		m.DHT, err = dht.New(m.Node, o.DHT...)
	}
	if err == nil && (o.Relay || o.Blocks != nil) {
		m.startExchange(o)
	}
	if err == nil && o.Relay && !credential.Charter.NamedKeys {
		m.Anon, err = anon.New(m.Node, o.Anon...)
		if err == nil {
			blocks.Serve(m.Anon, m.Exchange.ForOthers(), nil)
		}
	}
	if err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Member) startExchange(o Options) {
	config := fetch.Config{Network: bsnet.NewFromIpfsHost(m.Host), Store: o.Blocks, FirstProviders: fetch.DefaultFirstProviders}
	config.Find = func(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
		for provider := range m.DHT.FindProvidersAsync(ctx, c, math.MaxInt) {
			found(provider)
		}
	}
	config.FindQuietly = m.DHT.GuessProviders
	if o.Broadcast {
		config.Audience = func(func(peer.ID) bool) []peer.ID { return m.Host.Network().Peers() }
	}
	m.Exchange = fetch.New(context.Background(), config)
}

// StartFaulty is [Start] for a Byzantine member.
func StartFaulty(ctx context.Context, h host.Host, credential *member.Credential, c *adversary.Coalition, attack adversary.Attack, relay bool) (*Member, error) {
	faulty, err := c.Start(ctx, h, credential, attack)
	if err == nil && relay && !credential.Charter.NamedKeys {
		if err = faulty.Enlist(ctx, credential); err != nil {
			faulty.Close()
		}
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return &Member{Host: h, Faulty: faulty}, nil
}

// Wait returns once a correct member has joined in all its layers, or failed to.
func (m *Member) Wait(ctx context.Context) error {
	if m.Anon != nil {
		return m.Anon.Wait(ctx)
	}
	return m.Node.Wait(ctx)
}

// Table returns the member's routing table.
func (m *Member) Table() *core.Table {
	if m.Faulty != nil {
		return m.Faulty.View().Table
	}
	table, _ := m.Node.Table()
	return table
}

// Certificate returns the member's certificate.
func (m *Member) Certificate() *cert.Certificate { return m.Table().Self() }

// Stop stops the member and leaves its host open.
func (m *Member) Stop() (err error) {
	if m.Anon != nil {
		err = m.Anon.Close()
	}
	if m.Exchange != nil {
		err = errors.Join(err, m.Exchange.Close())
	}
	if m.DHT != nil {
		err = errors.Join(err, m.DHT.Close())
	}
	if m.Node != nil {
		err = errors.Join(err, m.Multipath.Close(), m.Node.Close())
	}
	if m.Faulty != nil {
		m.Faulty.Close()
	}
	return err
}

// Close stops the member, which says goodbye, and closes its host.
func (m *Member) Close() error { return errors.Join(m.Stop(), CloseHost(m.Host)) }

// Crash closes the host first, so that the member goes without a word.
func (m *Member) Crash() error { return errors.Join(CloseHost(m.Host), m.Stop()) }

// CloseHost cuts the connections first: identify messages that arrive during
// Host.Close can deadlock it.
func CloseHost(h host.Host) error { return errors.Join(h.Network().Close(), h.Close()) }

// IsFaulty spreads faulty members evenly over the order of joining: it reports
// whether the i-th of total is one of them.
func IsFaulty(i, faulty, total int) bool { return (i+1)*faulty/total > i*faulty/total }
