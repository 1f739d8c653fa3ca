package authority

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/pnet"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/base/version"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
)

const (
	swarmKeyFile = "swarm.key"
	// Members leave their connections open, and libp2p's limits follow the machine's
	// memory: on a small one they lie under its trimming, and would shut everyone out.
	maxConns      = 2048
	maxHandshakes = 256
	keptConns     = 512 // over this, half are closed
	connGrace     = client.CallTimeout
	// A stream that names no protocol never reaches the gate, and libp2p's limits would
	// let one peer's take all the room. This is three times what one address can open.
	streamsPerPeer = callsPerPeer + 8
	maxStreams     = 3 * limit.ConnsPerAddress * streamsPerPeer
	// streamWindow is what the muxer reserves for a stream. An idle one uses none of it.
	streamWindow = 256 << 10
)

// NewHost returns a host with the authority's identity that listens, by TCP or
// QUIC, where the settings say. If the authority's folder has a swarm.key, the
// host is in that private network, where there is no QUIC.
func doNewHost(db *database) (host.Host, error) {
	h, err := newDeafHost(db)
	if err != nil {
		return nil, err
	} else if err := startListening(db, h); err != nil {
		_ = h.Close()
		return nil, err
	}
	return h, nil
}

func startListening(db *database, h host.Host) error {
	s, err := doSettings(db)
	for _, addr := range s.Listen { // one by one, as libp2p is content if any works
		if err := h.Network().Listen(addr); err != nil {
			return fmt.Errorf("cannot listen on %s (is the authority running already?): %w", addr, err)
		}
	}
	return err
}

func newDeafHost(db *database) (host.Host, error) {
	key := db.refreshed().key
	if key == nil {
		return nil, errNoKey
	}
	transports, err := transports(db)
	if err != nil {
		return nil, err
	}
	trimmer, err := connmgr.NewConnManager(keptConns/2, keptConns, connmgr.WithGracePeriod(connGrace))
	if err != nil {
		return nil, err
	}
	shared := func(conns rcmgr.LimitVal) rcmgr.ResourceLimits {
		return rcmgr.ResourceLimits{
			Conns: conns, ConnsInbound: conns, ConnsOutbound: conns, FD: conns,
			Streams: 2 * maxStreams, StreamsInbound: maxStreams, Memory: 2 * maxStreams * streamWindow,
		}
	}
	limits := rcmgr.PartialLimitConfig{
		System: shared(maxConns), Transient: shared(maxHandshakes),
		ProtocolDefault: rcmgr.ResourceLimits{Streams: 2 * maxStreams, StreamsInbound: maxStreams},
		PeerDefault:     rcmgr.ResourceLimits{StreamsInbound: streamsPerPeer},
	}
	resources, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.DefaultLimits.AutoScale())),
		limit.PerAddress(limit.ConnsPerAddress)...)
	if err != nil {
		return nil, errors.Join(err, trimmer.Close())
	}
	h, err := libp2p.New(libp2p.Identity(key), libp2p.UserAgent(version.Agent()), libp2p.NoListenAddrs,
		libp2p.ResourceManager(resources), libp2p.ConnectionManager(trimmer), transports)
	if err != nil {
		return nil, errors.Join(err, resources.Close(), trimmer.Close())
	}
	return h, nil
}

func transports(db *database) (libp2p.Option, error) {
	// With port reuse, a second authority on the port would quietly get half of
	// the connections.
	exclusiveTCP := libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport())
	psk, err := db.swarmKey()
	if err != nil {
		return nil, err
	} else if psk == nil {
		return libp2p.ChainOptions(exclusiveTCP, libp2p.Transport(quic.NewTransport)), nil
	}
	return libp2p.ChainOptions(exclusiveTCP, libp2p.PrivateNetwork(psk)), nil
}

// dialAddrs returns where members are told to dial, loopback last.
func (s Settings) dialAddrs() ([]ma.Multiaddr, error) {
	addrs := s.Announce
	if len(addrs) == 0 {
		addrs = s.Listen
		if slices.ContainsFunc(addrs, manet.IsIPUnspecified) {
			var err error
			if addrs, err = manet.ResolveUnspecifiedAddresses(s.Listen, nil); err != nil {
				return nil, fmt.Errorf("finding this machine's addresses: %w; set one to announce", err)
			}
		}
		near := func(a ma.Multiaddr) bool { return manet.IsIPLoopback(a) }
		addrs = slices.DeleteFunc(slices.Clone(addrs), manet.IsIP6LinkLocal)
		addrs = append(slices.DeleteFunc(slices.Clone(addrs), near), ma.FilterAddrs(addrs, near)...)
	}
	return addrs[:min(len(addrs), client.MaxAuthorityAddrs)], nil
}

// pinPorts replaces each port 0 with a port that is free now.
func pinPorts(addrs []ma.Multiaddr) ([]ma.Multiaddr, error) {
	pinned := slices.Clone(addrs)
	for i, addr := range addrs {
		if len(addr) < 2 || !manet.IsThinWaist(addr) {
			return nil, fmt.Errorf("cannot listen on %s: give an IP address and a port, as in /ip4/0.0.0.0/tcp/4100", addr)
		}
		if addr[1].Value() != "0" {
			continue
		}
		bound, err := freePort(addr[:2])
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w", addr, err)
		}
		port, err := manet.FromNetAddr(bound)
		if err != nil {
			return nil, err
		}
		pinned[i] = slices.Concat(addr[:1], port[len(port)-1:], addr[2:])
	}
	return pinned, nil
}

func freePort(addr ma.Multiaddr) (net.Addr, error) {
	if addr[1].Code() == ma.P_UDP {
		c, err := manet.ListenPacket(addr)
		if err != nil {
			return nil, err
		}
		return c.LocalAddr(), c.Close()
	}
	l, err := manet.Listen(addr)
	if err != nil {
		return nil, err
	}
	return l.Addr(), l.Close()
}

// swarmKey returns the key in the folder's swarm.key, or nil if there is no such file.
func (db *database) swarmKey() (pnet.PSK, error) {
	return paste.SwarmKey(filepath.Join(db.dir, swarmKeyFile))
}
