package serve

import (
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/version"
)

// MaxConns is how many connections the host keeps, with those in their handshakes by TCP.
const MaxConns = 2048

var hostShares = shares{handshakes: MaxConns / 4, strangers: MaxConns / 4, members: MaxConns / 2}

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
	room := newRoom(hostShares)
	resources, err := newResources(room, hostShares)
	if err != nil {
		return nil, err
	}
	h, err := libp2p.New(libp2p.Identity(key), libp2p.UserAgent(version.Agent()), libp2p.NoListenAddrs,
		libp2p.ResourceManager(resources), libp2p.ConnectionManager(room), libp2p.ConnectionGater(room), transports)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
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
