package overlay

import (
	"cmp"
	"slices"
	"strings"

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

// Dialable returns those of another member's addresses that we may try. A member names
// what it likes, and must not have us knock at our own machine's ports, or in a network
// that has no members.
func (b *Book) Dialable(named []ma.Multiaddr) []ma.Multiaddr {
	own, _ := b.Host.Network().InterfaceListenAddresses() // with none, we may be anywhere
	return dialable(named, own, b.member.Authority().Addrs)
}

// dialable leaves private addresses to those who have one or whose authority has, and
// loopback to those who share the authority's machine or are on nothing else.
func dialable(named, own, authority []ma.Multiaddr) []ma.Multiaddr {
	beyondLoopback := func(addrs []ma.Multiaddr) (hosts []string, private bool) {
		for _, a := range addrs {
			if len(a) > 0 && a[0].Code() != ma.P_CIRCUIT && !isLoopback(a) {
				hosts, private = append(hosts, a[0].Value()), private || !manet.IsPublicAddr(a)
			}
		}
		return hosts, private
	}
	ours, inPrivate := beyondLoopback(own)
	theirs, privateAuthority := beyondLoopback(authority)
	oneMachine := len(theirs) == 0 || len(ours) == 0 && slices.ContainsFunc(slices.Concat(own, authority), isLoopback) ||
		slices.ContainsFunc(ours, func(host string) bool { return slices.Contains(theirs, host) })
	return slices.DeleteFunc(slices.Clone(named), func(a ma.Multiaddr) bool {
		ip, _ := manet.ToIP(a)
		switch {
		case len(a) == 0 || a[0].Code() == ma.P_UNIX || ip.IsUnspecified() || ip.IsMulticast() || ip.IsLinkLocalUnicast():
			return true
		case isLoopback(a):
			return !oneMachine
		}
		return ip != nil && !manet.IsPublicAddr(a) && !inPrivate && !privateAuthority && len(ours) > 0 && len(theirs) > 0
	})
}

func isLoopback(a ma.Multiaddr) bool {
	if len(a) == 0 {
		return false
	}
	ip, _ := manet.ToIP(a)
	return ip.IsLoopback() || strings.HasSuffix("."+strings.ToLower(strings.TrimSuffix(a[0].Value(), ".")), ".localhost")
}
