// Package fence keeps strangers out of a private network's nodes.
//
// libp2p tells a host's resource manager the protocol of every stream, in both directions
// and before any byte of that protocol passes. Nothing else sees them all: the relay has a
// host of its own, and Kubo keeps the connection gater. So a [Fence] is a resource manager,
// which refuses whatever it does not know to be harmless. It is made before the host, and a
// node then attaches a [Checker] to it, which knows who is a member.
package fence

import (
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
)

var log = logging.Logger("skipstone/fence")

// attachTimeout is how long a stream waits for the host's first node.
const attachTimeout = 10 * time.Second

var errStranger = errors.New("this network is private, and one of the two peers has no live certificate")

// A Fence is safe for concurrent use.
type Fence struct {
	// ResourceManager is the one that has the limits.
	network.ResourceManager

	checker  atomic.Pointer[Checker]
	attached chan struct{} // closed once there is a checker
	attach   sync.Once
}

// New returns a fence that lets only joining through until it has a checker.
func New(limits network.ResourceManager) *Fence {
	return &Fence{ResourceManager: limits, attached: make(chan struct{})}
}

// Of returns a host's fence, or nil.
func Of(h host.Host) *Fence {
	f, _ := h.Network().ResourceManager().(*Fence)
	return f
}

// GetConnLimit implements [connmgr.GetConnLimiter], by which libp2p warns of limits that conflict.
func (f *Fence) GetConnLimit() int {
	if l, ok := f.ResourceManager.(connmgr.GetConnLimiter); ok {
		return l.GetConnLimit()
	}
	return math.MaxInt
}

// OpenStream implements [network.ResourceManager].
func (f *Fence) OpenStream(p peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	inner, err := f.ResourceManager.OpenStream(p, dir)
	if err != nil {
		return nil, err
	}
	return &scope{inner, f, p, dir}, nil
}

type scope struct {
	network.StreamManagementScope
	fence *Fence
	peer  peer.ID
	dir   network.Direction
}

// SetProtocol may wait while the peer is checked. It runs on the stream's own goroutine.
func (s *scope) SetProtocol(id protocol.ID) error {
	if !s.fence.admits(use{s.peer, s.dir, id}) {
		metrics.StreamsRefused.Inc()
		log.Debugw("refused a stream", "peer", s.peer, "direction", s.dir, "protocol", id)
		return errStranger
	}
	return s.StreamManagementScope.SetProtocol(id)
}

func (f *Fence) admits(u use) bool {
	if u.free() {
		return true
	}
	if f.checker.Load() == nil {
		select {
		case <-f.attached:
		case <-time.After(attachTimeout):
			return false
		}
	}
	return f.checker.Load().admits(u)
}
