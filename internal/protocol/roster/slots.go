package roster

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Keys returns those of all listed members, in order.
func (r *Roster) Keys() []cert.Key {
	keys := make([]cert.Key, len(r.ring))
	for i, m := range r.ring {
		keys[i] = cert.Key(m.Key)
	}
	return keys
}

// at returns the listed member that has a key, or nil.
func (r *Roster) at(key cert.Key) *pb.Neighbour {
	i, found := slices.BinarySearchFunc(r.ring, key, func(m *pb.Neighbour, key cert.Key) int { return cmp.Compare(cert.Key(m.Key), key) })
	if !found {
		return nil
	}
	return r.ring[i]
}

// Lists reports whether a listed member has the key.
func (r *Roster) Lists(key cert.Key) bool { return r.at(key) != nil }

// QuietAt reports whether a quiet member has the key.
func (r *Roster) QuietAt(key cert.Key) bool { return r.Quiet(peer.ID(r.at(key).GetPeer())) }

// Generation returns that of the listed member that has a key, or zero.
func (r *Roster) Generation(key cert.Key) uint64 { return r.at(key).GetGeneration() }
