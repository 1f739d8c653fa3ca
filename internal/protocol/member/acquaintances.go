package member

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is for a node whose links a thief of the authority's key has cut, so that no frame
// brings it the amendment that ends the theft. The thief also decides its contacts. So the node
// keeps a list that nobody can change quickly, and asks some of those after each check-in.

const (
	maxAcquaintances = 32
	// acquaintanceTurn is how often the oldest of a full list gives way.
	acquaintanceTurn = 24 * time.Hour
	asked            = 3 // of them after each check-in
)

// acquaintances is treated as immutable.
type acquaintances struct {
	// Peers has the oldest first.
	Peers []peer.AddrInfo `json:",omitempty"`
	// Replaced is when one last gave way, on this machine's clock.
	Replaced time.Time `json:",omitzero"`
	Changes  uint64    `json:",omitempty"`
}

func (a acquaintances) with(contacts []cert.Contact) acquaintances {
	a.Peers = slices.Clone(a.Peers)
	for _, c := range contacts {
		switch i := slices.IndexFunc(a.Peers, func(p peer.AddrInfo) bool { return p.ID == c.Peer }); {
		case c.Addresses == nil, i >= 0 && slices.EqualFunc(a.Peers[i].Addrs, c.Addresses.Addrs, ma.Multiaddr.Equal):
			continue
		case i >= 0: // only a peer itself can sign its addresses
			a.Peers[i] = c.AddrInfo()
		case len(a.Peers) < maxAcquaintances:
			a.Peers, a.Replaced = append(a.Peers, c.AddrInfo()), time.Now()
		case time.Since(a.Replaced).Abs() > acquaintanceTurn:
			a.Peers, a.Replaced = append(a.Peers[1:], c.AddrInfo()), time.Now()
		default:
			continue
		}
		a.Changes++
	}
	return a
}

// SomeAcquaintances draws those to ask for amendments after a check-in. Only a network with
// stewards has any.
func (m *Membership) SomeAcquaintances() []peer.AddrInfo {
	known := slices.Clone(m.current.Load().acquaintances.Peers)
	rand.Shuffle(len(known), func(i, j int) { known[i], known[j] = known[j], known[i] })
	return known[:min(asked, len(known))]
}
