// Package gateway serves Addresses.Gateway behind a guard. Kubo's daemon has no place for a
// plugin's HTTP middleware, so this takes the place of its serveHTTPGateway, with Kubo's own handlers.
//
// It has no lock: Kubo starts and closes its plugins from one goroutine, and a guard changes nothing.
package gateway

import (
	"fmt"
	"net"
	"net/http"
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/corehttp"
	sockets "github.com/libp2p/go-socket-activation"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/plugin/internal/web"
)

// Servers are the gateways, one for each address. The zero value has none.
type Servers struct {
	servers errgroup.Group
	node    *core.IpfsNode
}

// Serve must come after all other changes to the node, since the handlers take its parts.
func (g *Servers) Serve(n *core.IpfsNode, cfg *config.Config, guard func(http.Handler) http.Handler) error {
	listeners, err := listen(cfg.Addresses.Gateway)
	if err != nil {
		return err
	}
	g.node = n
	for _, l := range listeners {
		if err := g.serve(l, cfg, guard); err != nil {
			return err
		}
	}
	if len(listeners) > 0 {
		err = n.Repo.SetGatewayAddr(dialable(listeners[0].Addr()))
	}
	n.Repo = withoutGateway{n.Repo}
	return err
}

// serve returns once the handlers have been made.
func (g *Servers) serve(l manet.Listener, cfg *config.Config, guard func(http.Handler) http.Handler) error {
	fmt.Printf("Gateway server listening on %s\n", l.Multiaddr())
	options := []corehttp.ServeOption{
		corehttp.MetricsCollectionOption("gateway"),
		guardOption(guard),
		corehttp.HostnameOption(),
		contentOption,
		corehttp.VersionOption(),
		corehttp.CheckVersionOption(),
	}
	if cfg.Experimental.P2pHttpProxy {
		options = append(options, corehttp.P2PProxyOption())
	}
	if cfg.Gateway.ExposeRoutingAPI.WithDefault(config.DefaultExposeRoutingAPI) {
		fmt.Printf("Routing V1 API exposed at http://%s/routing/v1\n", l.Addr())
		options = append(options, corehttp.RoutingOption())
	}
	if cfg.Gateway.RootRedirect != "" {
		options = append(options, corehttp.RedirectOption("", cfg.Gateway.RootRedirect))
	}
	ready, ended := make(chan struct{}), make(chan error, 1)
	g.servers.Go(func() error {
		err := corehttp.ServeWithReady(g.node, manet.NetListener(l), ready, options...)
		ended <- err
		return err
	})
	select {
	case <-ready:
		return nil
	case err := <-ended:
		return fmt.Errorf("the gateway at %s: %w", l.Multiaddr(), err)
	}
}

// Close lets requests finish. Kubo calls it when the daemon stops, which ends the servers, but
// also when another plugin fails to start.
func (g *Servers) Close() error {
	if g.node == nil || g.node.Context().Err() == nil {
		return nil
	}
	return g.servers.Wait()
}

func contentOption(n *core.IpfsNode, l net.Listener, mux *http.ServeMux) (*http.ServeMux, error) {
	stock, err := corehttp.GatewayOption("/ipfs", "/ipns")(n, l, http.NewServeMux())
	if err != nil {
		return nil, err
	}
	mux.Handle("/ipfs/", web.SoundRanges(stock))
	mux.Handle("/ipns/", web.SoundRanges(stock))
	return mux, nil
}

// listen returns those that systemd has passed, and one for each other address.
func listen(addrs []string) ([]manet.Listener, error) {
	listeners, err := sockets.TakeListeners("io.ipfs.gateway")
	if err != nil {
		return nil, fmt.Errorf("the gateway's sockets from systemd: %w", err)
	}
	var seen []ma.Multiaddr
	for _, l := range listeners {
		seen = append(seen, l.Multiaddr())
	}
	for _, text := range addrs {
		addr, err := ma.NewMultiaddr(text)
		if err != nil {
			return nil, fmt.Errorf("Addresses.Gateway has %q: %w", text, err)
		}
		if slices.ContainsFunc(seen, addr.Equal) {
			continue
		}
		l, err := manet.Listen(addr)
		if err != nil {
			return nil, fmt.Errorf("Addresses.Gateway has %q: %w", text, err)
		}
		listeners, seen = append(listeners, l), append(seen, addr)
	}
	return listeners, nil
}

// dialable has loopback for "any address".
func dialable(addr net.Addr) net.Addr {
	tcp, ok := addr.(*net.TCPAddr)
	switch {
	case !ok || !tcp.IP.IsUnspecified():
		return addr
	case tcp.IP.To4() != nil:
		return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: tcp.Port}
	}
	return &net.TCPAddr{IP: net.IPv6loopback, Port: tcp.Port}
}
