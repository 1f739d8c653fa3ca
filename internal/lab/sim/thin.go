package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is the roster, and what attackers can do to it.

const (
	// siegeTurn is how long each kind of siege lasts.
	siegeTurn = 4 * time.Second
	// In a sly siege one in so many is kept out, which few readers can tell from their tables.
	slyShare = 8
)

// A list is the network's roster, as a core sees it.
type list struct{ n *Network }

func (l list) Around(key cert.Key, count int) []*cert.Certificate { return l.n.around(key, count) }

func (l list) Lists(key cert.Key) bool {
	_, found := slices.BinarySearchFunc(l.n.listed, key, func(m *cert.Certificate, key cert.Key) int { return cmp.Compare(m.Key, key) })
	return found
}

func (l list) Quiet(id peer.ID) bool {
	return l.n.Quiet != nil && l.n.Quiet(l.n.member(id))
}

// besiege keeps the correct members from the authority, which marks them as quiet and hears only
// the faulty. By turns it keeps out all of them, and so few that readers still believe the marks.
func (n *Network) besiege() {
	n.Quiet = func(m *Member) bool {
		sly := n.elapsed/siegeTurn%2 == 1
		return m.gone || !m.Faulty() && (!sly || checksum(m.Certificate, nil)%slyShare == 0)
	}
}
