package skipstone

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
)

// This file makes a node's host. It turns on nothing that calls a peer outside the network, or maps a port.

// newHost returns a fenced host that listens, where it can, at the ports of the earlier addresses.
func newHost(key crypto.PrivKey, swarmKeyPath string, earlier []string, options []libp2p.Option) (host.Host, error) {
	var cfg libp2p.Config
	if err := cfg.Apply(options...); err != nil {
		return nil, err
	}
	psk, err := paste.SwarmKey(swarmKeyPath)
	switch {
	case err != nil:
		return nil, err
	case cfg.PeerKey != nil:
		return nil, fmt.Errorf("an option sets the host's identity, which comes from the folder: to use a key of your own, "+
			"save what crypto.MarshalPrivateKey returns as %s in a new folder", identityFile)
	case cfg.Insecure:
		return nil, errors.New("an option turns the host's security off, and then any stranger could pass the fence under a member's name")
	case psk != nil && cfg.PSK != nil && !bytes.Equal(psk, cfg.PSK):
		return nil, fmt.Errorf("an option gives another swarm key than %s: remove one of the two", swarmKeyPath)
	case psk != nil:
		cfg.PSK = psk
	}
	cfg.PeerKey = key
	cfg.UserAgent = cmp.Or(cfg.UserAgent, version.Agent())
	if cfg.ListenAddrs == nil {
		cfg.ListenAddrs = everywhere(cfg.PSK == nil)
	}
	addrs := keepPorts(cfg.ListenAddrs, earlier)
	cfg.ListenAddrs = []ma.Multiaddr{} // a host that fails to listen as it starts can never be closed

	if cfg.ResourceManager == nil {
		limits := rcmgr.DefaultLimits
		libp2p.SetDefaultServiceLimits(&limits)
		cfg.ResourceManager, err = rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.AutoScale()), limit.PerAddress(limit.ConnsPerAddress)...)
		if err != nil {
			return nil, err
		}
	}
	if _, fenced := cfg.ResourceManager.(*fence.Fence); !fenced {
		cfg.ResourceManager = byzskip.Fence(cfg.ResourceManager)
	}
	if err := cfg.Apply(libp2p.FallbackDefaults); err != nil {
		return nil, errors.Join(err, cfg.ResourceManager.Close())
	}
	h, err := cfg.NewNode()
	if err != nil { // libp2p leaves these running
		return nil, errors.Join(fmt.Errorf("starting the host: %w", err), cfg.ResourceManager.Close(), cfg.ConnManager.Close(), cfg.Peerstore.Close())
	}
	if err := h.Network().Listen(addrs...); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// everywhere returns the default addresses. QUIC cannot use a swarm key.
func everywhere(quic bool) (addrs []ma.Multiaddr) {
	for _, ip := range []string{"/ip4/0.0.0.0", "/ip6/::"} {
		addrs = append(addrs, ma.StringCast(ip+"/tcp/0"))
		if quic {
			addrs = append(addrs, ma.StringCast(ip+"/udp/0/quic-v1"))
		}
	}
	return addrs
}

// listening returns the addresses that [keepPorts] takes at the next start.
func listening(h host.Host) (texts []string) {
	isCerthash := func(c ma.Component) bool { return c.Code() == ma.P_CERTHASH } // a listener adds these to what it was given
	for _, addr := range h.Network().ListenAddresses() {
		if manet.IsThinWaist(addr) {
			texts = append(texts, slices.DeleteFunc(slices.Clone(addr), isCerthash).String())
		}
	}
	slices.Sort(texts)
	return texts
}

// keepPorts replaces each address of port 0 with the earlier one that differs only in its port, if that is free.
func keepPorts(wanted []ma.Multiaddr, earlier []string) []ma.Multiaddr {
	addrs := slices.Clone(wanted)
	for _, text := range earlier {
		old, err := ma.NewMultiaddr(text)
		if err != nil || len(old) < 2 || slices.ContainsFunc(addrs, old.Equal) {
			continue
		}
		anyPort, err := ma.NewComponent(old[1].Protocol().Name, "0")
		if err != nil {
			continue
		}
		i := slices.IndexFunc(addrs, slices.Concat(old[:1], anyPort.Multiaddr(), old[2:]).Equal)
		if i >= 0 && isFree(old[:2]) {
			addrs[i] = old
		}
	}
	return addrs
}

// isFree tries a port without reuse. libp2p itself would quietly share one with another host.
func isFree(addr ma.Multiaddr) bool {
	var socket io.Closer
	var err error
	if addr[1].Code() == ma.P_UDP {
		socket, err = manet.ListenPacket(addr)
	} else {
		socket, err = manet.Listen(addr)
	}
	return err == nil && socket.Close() == nil
}
