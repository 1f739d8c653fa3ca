package roster

import (
	"cmp"
	"slices"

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

// Generation returns that of the listed member that has a key, or zero.
func (r *Roster) Generation(key cert.Key) uint64 {
	i, found := slices.BinarySearchFunc(r.ring, key, func(m *pb.Neighbour, key cert.Key) int { return cmp.Compare(cert.Key(m.Key), key) })
	if !found {
		return 0
	}
	return r.ring[i].Generation
}
