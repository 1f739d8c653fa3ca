package serve

import (
	"errors"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/base/limit"
)

// This file bounds what the peers in the room may use. Libp2p's limits for the whole host go to
// whoever comes first, so there are none: the room bounds the number of peers.

const (
	connsPerPeer = 8
	// A stream that names no protocol never reaches the gate, so streams are counted here.
	streamsPerPeer = callsPerPeer + 8
	// sureStreams are each peer's, whatever the others hold.
	sureStreams   = 6
	ourStreams    = 256 // to one peer
	memoryPerPeer = 64 << 20
)

// resources is a host's resource manager.
type resources struct {
	network.ResourceManager
	// quic has the connections that come by QUIC. Their handshakes cannot be ended early, and their
	// addresses may be forged, so they are refused beyond limits of their own. The caller then uses TCP.
	quic network.ResourceManager

	room               *room
	strangers, members *limit.Quota // of incoming streams
}

func newResources(r *room, s shares) (*resources, error) {
	limits := rcmgr.PartialLimitConfig{
		PeerDefault: rcmgr.ResourceLimits{Conns: connsPerPeer, StreamsOutbound: ourStreams, Memory: memoryPerPeer},
	}
	manager := func(options ...rcmgr.Option) (network.ResourceManager, error) {
		options = append(limit.PerAddress(limit.ConnsPerAddress), options...)
		return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)), options...)
	}
	// An address keeps its pace. A cap on its connections would let strangers there shut a member out.
	uncapped := []rcmgr.ConnLimitPerSubnet{}
	rest, err := manager(rcmgr.WithLimitPerSubnet(uncapped, uncapped))
	if err != nil {
		return nil, err
	}
	limits.Transient.Conns = rcmgr.LimitVal(s.handshakes)
	quic, err := manager(rcmgr.WithMetricsDisabled())
	if err != nil {
		return nil, errors.Join(err, rest.Close())
	}
	return &resources{ResourceManager: rest, quic: quic, room: r, strangers: streamsOf(s.strangers), members: streamsOf(s.members)}, nil
}

// streamsOf lets some peers take half of the streams, and keeps the rest for the sure ones of all.
func streamsOf(peers int) *limit.Quota {
	return &limit.Quota{PerPeer: streamsPerPeer, Crowded: sureStreams, Total: 2 * sureStreams * peers}
}

func (r *resources) OpenConnection(dir network.Direction, usesFD bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	if dir == network.DirInbound && !usesFD {
		return r.quic.OpenConnection(dir, usesFD, remote)
	}
	return r.ResourceManager.OpenConnection(dir, usesFD, remote)
}

func (r *resources) VerifySourceAddress(addr net.Addr) bool { return r.quic.VerifySourceAddress(addr) }

func (r *resources) OpenStream(id peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	scope, err := r.ResourceManager.OpenStream(id, dir)
	if err != nil || dir == network.DirOutbound {
		return scope, err
	}
	quota := r.strangers
	if r.room.hasMember(id) {
		quota = r.members
	}
	if !quota.Take(id) {
		scope.Done()
		return nil, network.ErrResourceLimitExceeded
	}
	return countedStream{scope, sync.OnceFunc(func() { quota.Release(id) })}, nil
}

func (r *resources) Close() error { return errors.Join(r.ResourceManager.Close(), r.quic.Close()) }

type countedStream struct {
	network.StreamManagementScope
	release func()
}

func (s countedStream) Done() {
	s.StreamManagementScope.Done()
	s.release()
}
