package membership

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// This file keeps Kubo's own servers from giving an anonymous node away.

// exposes reports whether a connection is to an anonymous node's own gateway. A visitor could
// make that ask DNS, fetch, and say whom the node is connected to.
func (l *Layers) exposes(conn net.Conn) bool {
	if !l.settings.Anonymous {
		return false
	}
	// The repo has the first written down, which may have been given port 0, or have come from systemd.
	written, _ := os.ReadFile(filepath.Join(l.repo, "gateway"))
	own := tcpAddrs(l.settings.Kubo.Addresses.Gateway)
	if first, err := netip.ParseAddrPort(strings.TrimPrefix(strings.TrimSpace(string(written)), "http://")); err == nil {
		own = append(own, netip.AddrPortFrom(netip.IPv4Unspecified(), first.Port())) // it has loopback for "any"
	}
	return leadsTo(conn, own)
}

// forbids fails for a connection to an anonymous node's own API or routing API.
func (l *Layers) forbids(conn net.Conn) error {
	if !l.settings.Anonymous {
		return nil
	}
	written, _ := os.ReadFile(filepath.Join(l.repo, "api"))
	own := append([]string{string(written), l.settings.RoutingAPI.String()}, l.settings.Kubo.Addresses.API...)
	if leadsTo(conn, tcpAddrs(own)) {
		return errors.New("its target is one of this node's own APIs, which would tell visitors who the node is: offer another port")
	}
	return nil
}

// leadsTo reports whether a connection is to one of this machine's listeners.
func leadsTo(conn net.Conn, listeners []netip.AddrPort) bool {
	to, from := conn.RemoteAddr().(*net.TCPAddr).AddrPort(), conn.LocalAddr().(*net.TCPAddr).AddrPort()
	ip := to.Addr().Unmap().WithZone("")
	local := ip.IsLoopback() || to.Addr() == from.Addr()
	return local && slices.ContainsFunc(listeners, func(own netip.AddrPort) bool {
		return own.Port() == to.Port() && (own.Addr().IsUnspecified() || own.Addr().Unmap().WithZone("") == ip)
	})
}

func tcpAddrs(multiaddrs []string) (addrs []netip.AddrPort) {
	for _, text := range multiaddrs {
		listen, err := ma.NewMultiaddr(text)
		if err != nil {
			continue
		}
		addr, _ := manet.ToNetAddr(listen)
		if tcp, ok := addr.(*net.TCPAddr); ok {
			addrs = append(addrs, tcp.AddrPort())
		}
	}
	return addrs
}

// keptRoots returns the recursive pins, and the root of `ipfs files`.
func (p Parts) keptRoots(ctx context.Context) (roots []cid.Cid, err error) {
	for pinned := range p.Pins.RecursiveKeys(ctx, false) {
		if pinned.Err != nil {
			return nil, pinned.Err
		}
		roots = append(roots, pinned.Pin.Key)
	}
	files, err := p.Files.GetDirectory().GetNode()
	if err != nil {
		return nil, err
	}
	return append(roots, files.Cid()), nil
}
