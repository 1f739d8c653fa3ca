package overlay

import (
	"cmp"
	"slices"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// byWorth orders our addresses, since records, the roster and nCerts each have room
// only for the first so many bytes. Those that the operator has chosen come first, in
// that order, and then those that reach furthest, the shortest first.
func byWorth(addrs, chosen []ma.Multiaddr) []ma.Multiaddr {
	rank := func(a ma.Multiaddr) int {
		// The host appends certificates' hashes to some.
		if i := slices.IndexFunc(chosen, func(c ma.Multiaddr) bool { return len(a) >= len(c) && c.Equal(a[:len(c)]) }); i >= 0 {
			return i - len(chosen)
		}
		switch {
		case manet.IsIPLoopback(a) || manet.IsIP6LinkLocal(a):
			return 3
		case !manet.IsPublicAddr(a):
			return 2
		case slices.ContainsFunc(a, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT }):
			return 1
		}
		return 0
	}
	return slices.SortedStableFunc(slices.Values(addrs), func(a, b ma.Multiaddr) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(len(a.Bytes()), len(b.Bytes())))
	})
}
