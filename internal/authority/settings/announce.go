package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file keeps addresses that nobody can dial out of the settings, invitations and rotations.

// checkAnnounce refuses the first address at which members could not reach an authority that listens so.
func checkAnnounce(announce, listen []ma.Multiaddr) error {
	for _, addr := range announce {
		if err := checkDialable(addr, listen); err != nil {
			return fmt.Errorf("nobody can dial the address to announce, %s: %w", addr, err)
		}
	}
	return nil
}

// checkChangedAnnounce passes over an address that was stored and undialable already, so that it
// stands in the way of no other change.
func (s Settings) checkChangedAnnounce(tx *storage.Tx) error {
	own, err := tx.Own()
	if err != nil {
		return err
	}
	old, _ := settingsOf(own) // what cannot be read is about to be replaced
	changed := slices.DeleteFunc(slices.Clone(s.Announce), func(addr ma.Multiaddr) bool {
		return ma.Contains(old.Announce, addr) && checkDialable(addr, old.Listen) != nil
	})
	return checkAnnounce(changed, s.Listen)
}

// DialableAddrs is [DialAddrs] for those who have no other way to the authority. It leaves out what
// an earlier release has stored and nobody can dial, and fails if that is all.
func DialableAddrs(tx *storage.Tx) (dialable []ma.Multiaddr, err error) {
	addrs, err := DialAddrs(tx)
	if err != nil {
		return nil, err
	}
	listen, err := wire.DecodeAddrs(storage.StoredSettings(tx).Listen) // none on etcd, where each server has its own
	if err != nil {
		return nil, err
	}
	cause := errors.New("it has none")
	for _, addr := range addrs {
		if bare, id := peer.SplitAddr(addr); id == tx.Charter.Authority() {
			addr = bare
		}
		if err := checkDialable(addr, listen); err != nil {
			cause = fmt.Errorf("%s: %w", addr, err)
		} else {
			dialable = append(dialable, addr)
		}
	}
	if len(dialable) == 0 {
		return nil, fmt.Errorf("nobody can dial any address of the authority (%w): "+
			"set one with `skipstone authority configure --announce HOST:PORT`", cause)
	}
	return dialable, nil
}

// checkDialable goes by the form of an address. If listen is empty, any of the authority's transports will do.
func checkDialable(addr ma.Multiaddr, listen []ma.Multiaddr) error {
	if len(addr) == 1 && addr[0].Code() == ma.P_DNSADDR { // whose records have the rest
		return nil
	}
	if len(addr) == 0 {
		return errors.New("it is empty")
	}
	if err := checkHost(addr[0]); err != nil {
		return err
	}
	transport := transportOf(addr)
	switch {
	case len(addr) == 1:
		return errors.New("it has no transport and port, such as /tcp/4100")
	case addr[len(addr)-1].Code() == ma.P_P2P:
		return errors.New("it ends in a peer ID, which members add by themselves: leave that out")
	case transport == "":
		return errors.New("the authority lacks that transport: it has only /tcp/PORT and /udp/PORT/quic-v1")
	case addr[1].Value() == "0":
		return errors.New("port 0 is no port to dial: give the one at which the authority is reached")
	case len(listen) > 0 && !slices.ContainsFunc(listen, func(l ma.Multiaddr) bool { return transportOf(l) == transport }):
		return fmt.Errorf("the authority does not listen by %s, but at %v", transport, listen)
	}
	return nil
}

func checkHost(host ma.Component) error {
	if !slices.Contains([]int{ma.P_IP4, ma.P_IP6, ma.P_DNS, ma.P_DNS4, ma.P_DNS6}, host.Code()) {
		return errors.New("it must begin with an IP address or a DNS name, as in /ip4/192.0.2.1/tcp/4100")
	}
	ip, _ := netip.ParseAddr(host.Value()) // a name gives the zero address, which is none of these
	ip = ip.Unmap()
	switch {
	case ip.IsUnspecified():
		return errors.New("the unspecified address is only for listening: give the machine's own address or name")
	case ip.IsMulticast(), ip == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return errors.New("a multicast or broadcast address takes no connections")
	case ip.Is6() && ip.IsLinkLocalUnicast():
		return errors.New("libp2p dials no link-local IPv6 address")
	}
	return nil
}

// transportOf returns the name of one that the authority's host has, or else nothing.
func transportOf(addr ma.Multiaddr) string {
	switch {
	case len(addr) == 2 && addr[1].Code() == ma.P_TCP:
		return "TCP"
	case len(addr) == 3 && addr[1].Code() == ma.P_UDP && addr[2].Code() == ma.P_QUIC_V1:
		return "QUIC"
	}
	return ""
}
