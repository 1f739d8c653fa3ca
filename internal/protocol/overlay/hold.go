package overlay

import (
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// streamWorth outweighs Bitswap's tags, which are up to 10.
const streamWorth = 20

// hold tells the connection manager that s is in use, until release is called. Other
// streams can be opened again, but a circuit ends with any of its connections, so
// those are never trimmed.
func (b *Book) hold(s network.Stream, id protocol.ID) (release func()) {
	manager, remote := b.Host.ConnManager(), s.Conn().RemotePeer()
	if id == wire.CircuitProtocol {
		tag := "skipstone-circuit-" + s.ID()
		manager.Protect(remote, tag)
		return func() { manager.Unprotect(remote, tag) }
	}
	tag := "skipstone-stream-" + s.ID()
	manager.TagPeer(remote, tag, streamWorth)
	return func() { manager.UntagPeer(remote, tag) }
}

// A heldStream releases its hold when it ends.
type heldStream struct {
	network.Stream
	release func()
}

func (s heldStream) Close() error {
	s.release()
	return s.Stream.Close()
}

func (s heldStream) Reset() error {
	s.release()
	return s.Stream.Reset()
}

func (s heldStream) ResetWithError(code network.StreamErrorCode) error {
	s.release()
	return s.Stream.ResetWithError(code)
}
