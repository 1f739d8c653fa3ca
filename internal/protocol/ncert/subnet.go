package ncert

import (
	"net/netip"
	"slices"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// SubnetOf returns the /16, or for IPv6 the /32, of a public address. For any other, and
// for that of a libp2p relay, it returns the zero prefix.
func SubnetOf(addr ma.Multiaddr) netip.Prefix {
	raw, err := manet.ToIP(addr)
	if err != nil || !manet.IsPublicAddr(addr) || slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT }) {
		return netip.Prefix{}
	}
	return subnetAround(raw)
}

func subnetAround(raw []byte) netip.Prefix {
	ip, _ := netip.AddrFromSlice(raw) // the zero address gives the zero prefix
	ip = ip.Unmap()
	return netip.PrefixFrom(ip, min(32, ip.BitLen()/2)).Masked()
}

// Subnet returns the one subnet that a relay counts as being in: that in which the
// authority saw it. Each subnet that it could claim would keep others off its circuits.
// If the authority could not see it, the first claim alone counts.
func Subnet(observed *pb.Subnet, declared []ma.Multiaddr) netip.Prefix {
	if observed != nil {
		return subnetAround(observed.Address)
	}
	for _, addr := range declared {
		if subnet := SubnetOf(addr); subnet.IsValid() {
			return subnet
		}
	}
	return netip.Prefix{}
}
