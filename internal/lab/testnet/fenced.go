package testnet

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/byzskip"
)

// Fenced gives h a [byzskip.Fence], and asks it about each stream as a real host does. An
// in-memory one has no resource manager.
func Fenced(h host.Host) host.Host {
	return fencedHost{h, fencedNetwork{h.Network(), byzskip.Fence(new(network.NullResourceManager))}}
}

type fencedNetwork struct {
	network.Network
	fence network.ResourceManager
}

func (n fencedNetwork) ResourceManager() network.ResourceManager { return n.fence }

type fencedHost struct {
	host.Host
	network fencedNetwork
}

func (h fencedHost) Network() network.Network { return h.network }

func (h fencedHost) ask(s network.Stream, dir network.Direction) error {
	scope, err := h.network.fence.OpenStream(s.Conn().RemotePeer(), dir)
	if err == nil {
		err = scope.SetProtocol(s.Protocol())
	}
	if err != nil {
		return errors.Join(err, s.Reset())
	}
	return nil
}

func (h fencedHost) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if h.ask(s, network.DirInbound) == nil {
			handle(s)
		}
	})
}

func (h fencedHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, to, ids...)
	if err == nil {
		err = h.ask(s, network.DirOutbound)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}
