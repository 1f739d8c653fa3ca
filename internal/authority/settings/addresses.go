package settings

import (
	"fmt"
	"net"
	"slices"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// dialAddrs returns where members are told to dial, loopback last.
func (s Settings) dialAddrs() ([]ma.Multiaddr, error) {
	addrs := s.Announce
	if len(addrs) == 0 {
		addrs = s.Listen
		if slices.ContainsFunc(addrs, manet.IsIPUnspecified) {
			var err error
			addrs, err = manet.ResolveUnspecifiedAddresses(s.Listen, nil)
			if err != nil {
				return nil, fmt.Errorf("finding this machine's addresses: %w; set one to announce", err)
			}
		}
		near := func(a ma.Multiaddr) bool { return manet.IsIPLoopback(a) }
		addrs = slices.DeleteFunc(slices.Clone(addrs), manet.IsIP6LinkLocal)
		addrs = append(slices.DeleteFunc(slices.Clone(addrs), near), ma.FilterAddrs(addrs, near)...)
	}
	return addrs[:min(len(addrs), member.MaxAuthorityAddrs)], nil
}

// pinPorts replaces each port 0 with a port that is free now.
func pinPorts(addrs []ma.Multiaddr) ([]ma.Multiaddr, error) {
	pinned := slices.Clone(addrs)
	for i, addr := range addrs {
		if len(addr) < 2 || !manet.IsThinWaist(addr) {
			return nil, fmt.Errorf("cannot listen on %s: give an IP address and a port, as in /ip4/0.0.0.0/tcp/4100", addr)
		}
		if addr[1].Value() != "0" {
			continue
		}
		bound, err := freePort(addr[:2])
		if err != nil {
			return nil, fmt.Errorf("cannot listen on %s: %w", addr, err)
		}
		port, err := manet.FromNetAddr(bound)
		if err != nil {
			return nil, err
		}
		pinned[i] = slices.Concat(addr[:1], port[len(port)-1:], addr[2:])
	}
	return pinned, nil
}

func freePort(addr ma.Multiaddr) (net.Addr, error) {
	if addr[1].Code() == ma.P_UDP {
		c, err := manet.ListenPacket(addr)
		if err != nil {
			return nil, err
		}
		return c.LocalAddr(), c.Close()
	}
	l, err := manet.Listen(addr)
	if err != nil {
		return nil, err
	}
	return l.Addr(), l.Close()
}

// OwnAddrs returns where members are told to dial the server that has these settings.
func OwnAddrs(own *pb.Settings) ([]ma.Multiaddr, error) {
	s, err := settingsOf(own)
	if err != nil {
		return nil, err
	}
	return s.dialAddrs()
}

// DialAddrs returns where members are told to dial. Servers take turns, so that each is named.
func DialAddrs(tx *storage.Tx) (addrs []ma.Multiaddr, err error) {
	if !tx.Replicated() {
		return OwnAddrs(storage.StoredSettings(tx))
	}
	all := Servers(tx)
	for turn := range member.MaxAuthorityAddrs {
		for _, s := range all {
			if turn < len(s.Addrs) && len(addrs) < member.MaxAuthorityAddrs && !ma.Contains(addrs, s.Addrs[turn]) {
				addrs = append(addrs, s.Addrs[turn])
			}
		}
	}
	return addrs, nil
}
