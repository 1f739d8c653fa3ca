package serve

import (
	"io"
	"sync"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
)

// This file decides whose connections the host keeps. Handshakes, strangers and members each have
// a share that the others cannot take. A full share closes one of its own and refuses nobody, as
// the one who is refused may be a member.

// shares are numbers of connections.
type shares struct{ handshakes, strangers, members int }

// A room is a host's connection gater and connection manager. It is safe for concurrent use.
type room struct {
	connmgr.NullConnMgr

	// mu is held over every call to a lobby, and so whenever a lobby ends a connection.
	mu sync.Mutex
	// A handshake that fails keeps its seat until it is pushed out, as libp2p does not tell of it.
	handshakes limit.Lobby[admission.Address]
	strangers  limit.Lobby[admission.Address]
	members    limit.Lobby[peer.ID]
	shaking    map[ends]func() // gives up the seat
	seats      map[network.Conn]seat
	seated     map[peer.ID]int // how many of the members' seats each has
}

// ends name a connection both during its handshake and after.
type ends struct{ local, remote string }

func endsOf(c network.ConnMultiaddrs) ends {
	return ends{string(c.LocalMultiaddr().Bytes()), string(c.RemoteMultiaddr().Bytes())}
}

type seat struct {
	member bool
	leave  func()
}

func newRoom(s shares) *room {
	return &room{
		handshakes: limit.Lobby[admission.Address]{Size: s.handshakes, Lingering: lingering},
		strangers:  limit.Lobby[admission.Address]{Size: s.strangers, Lingering: lingering},
		members:    limit.Lobby[peer.ID]{Size: s.members},
		shaking:    map[ends]func(){}, seats: map[network.Conn]seat{}, seated: map[peer.ID]int{},
	}
}

// InterceptAccept seats a handshake. Libp2p shows a TCP connection before it, and a QUIC one only after.
func (r *room) InterceptAccept(c network.ConnMultiaddrs) bool {
	conn, ok := c.(io.Closer)
	if !ok {
		return false
	}
	key := endsOf(c)
	address, _ := admission.AddressOf(c.RemoteMultiaddr())
	r.mu.Lock()
	defer r.mu.Unlock()
	r.endHandshake(key)
	r.shaking[key] = r.handshakes.Enter(address, func() {
		delete(r.shaking, key)
		go conn.Close()
	})
	return true
}

func (r *room) endHandshake(key ends) {
	if leave := r.shaking[key]; leave != nil {
		leave()
		delete(r.shaking, key)
	}
}

// Notifee seats each connection as it is made. We dial only members, and a caller is a stranger until
// the gate says otherwise.
func (r *room) Notifee() network.Notifiee {
	return &network.NotifyBundle{
		ConnectedF: func(_ network.Network, c network.Conn) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.endHandshake(endsOf(c))
			r.sit(c, c.Stat().Direction == network.DirOutbound)
		},
		DisconnectedF: func(_ network.Network, c network.Conn) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.forget(c)()
		},
	}
}

// reseat moves a connection to the share that its peer has been found to belong in.
func (r *room) reseat(c network.Conn, member bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if old, ok := r.seats[c]; ok && old.member != member {
		r.forget(c)()
		r.sit(c, member)
	}
}

func (r *room) sit(c network.Conn, member bool) {
	end := func() {
		r.forget(c) // the lobby frees the seat itself
		go c.Close()
	}
	if member {
		r.seats[c] = seat{member: true, leave: r.members.Enter(c.RemotePeer(), end)}
		r.seated[c.RemotePeer()]++
		return
	}
	address, _ := admission.AddressOf(c.RemoteMultiaddr())
	r.seats[c] = seat{leave: r.strangers.Enter(address, end)}
}

// forget returns what frees the connection's seat in its lobby.
func (r *room) forget(c network.Conn) (leave func()) {
	old, ok := r.seats[c]
	if !ok {
		return func() {}
	}
	delete(r.seats, c)
	if old.member {
		id := c.RemotePeer()
		r.seated[id]--
		if r.seated[id] == 0 {
			delete(r.seated, id)
		}
	}
	return old.leave
}

func (r *room) hasMember(id peer.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seated[id] > 0
}

func (*room) InterceptPeerDial(peer.ID) bool                                           { return true }
func (*room) InterceptAddrDial(peer.ID, ma.Multiaddr) bool                             { return true }
func (*room) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool { return true }
func (*room) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason)          { return true, 0 }
