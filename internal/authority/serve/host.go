package serve

import (
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

const (
	// MaxConns is how many connections the host takes.
	// Members leave their connections open, and libp2p's limits follow the machine's
	// memory: on a small one they lie under its trimming, and would shut everyone out.
	MaxConns      = 2048
	maxHandshakes = 256
	keptConns     = 512 // over this, half are closed
	connGrace     = member.CallTimeout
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
func NewHost(db *storage.DB) (host.Host, error) {
	h, err := NewDeafHost(db)
	if err != nil {
		return nil, err
	}
	if err := StartListening(db, h); err != nil {
		_ = h.Close()
		return nil, err
	}
	return h, nil
}

// StartListening has a host listen where the settings say.
func StartListening(db *storage.DB, h host.Host) error {
	s, err := settings.Current(db)
	for _, addr := range s.Listen { // one by one, as libp2p is content if any works
		if err := h.Network().Listen(addr); err != nil {
			return fmt.Errorf("cannot listen on %s (is the authority running already?): %w", addr, err)
		}
	}
	return err
}

// NewDeafHost is [NewHost] for one that does not listen until [StartListening].
func NewDeafHost(db *storage.DB) (host.Host, error) {
	key := db.Refreshed().Key
	if key == nil {
		return nil, storage.ErrNoKey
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
		System: shared(MaxConns), Transient: shared(maxHandshakes),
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

func transports(db *storage.DB) (libp2p.Option, error) {
	// With port reuse, a second authority on the port would quietly get half of
	// the connections.
	exclusiveTCP := libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport())
	psk, err := db.SwarmKey()
	if err != nil {
		return nil, err
	}
	if psk == nil {
		return libp2p.ChainOptions(exclusiveTCP, libp2p.Transport(quic.NewTransport)), nil
	}
	return libp2p.ChainOptions(exclusiveTCP, libp2p.PrivateNetwork(psk)), nil
}
