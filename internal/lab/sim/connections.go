package sim

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// This file models the connections that shortcuts open. Each takes a round trip, as with QUIC.

// maxSpares is how many connections beyond its table Kubo's manager leaves a member.
const maxSpares = 32

type connection struct {
	peer  peer.ID
	ready time.Duration
}

func (n *Network) isNeighbour(m *Member, id peer.ID) bool {
	return slices.ContainsFunc(n.Table(m).Neighbours(), func(c *cert.Certificate) bool { return c.Peer == id })
}

func (n *Network) linked(m *Member, id peer.ID) bool {
	return slices.ContainsFunc(m.spares, func(c connection) bool { return c.peer == id && c.ready <= n.elapsed }) || n.isNeighbour(m, id)
}

// departure returns when a message leaves, which for a member's own query may be after a dial.
func (n *Network) departure(from, to *Member, msg core.Message) time.Duration {
	f, ok := msg.(*core.Forward)
	if !n.Shortcuts || !ok || f.Kind != core.Query || f.Origin != from.Certificate || from.Faulty() || n.isNeighbour(from, to.Peer) {
		return n.elapsed
	}
	if i := slices.IndexFunc(from.spares, func(c connection) bool { return c.peer == to.Peer }); i >= 0 {
		return max(n.elapsed, from.spares[i].ready)
	}
	ready := n.elapsed + 2*n.delay(from, to)
	n.dials++
	if n.live(to) {
		from.spares = append(from.spares[max(0, len(from.spares)+1-maxSpares):], connection{to.Peer, ready})
	}
	return ready
}
