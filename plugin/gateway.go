package plugin

import (
	"fmt"
	"net"
	"net/http"
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/corehttp"
	"github.com/ipfs/kubo/repo"
	sockets "github.com/libp2p/go-socket-activation"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/web"
)

// Kubo's daemon has no place for a plugin's HTTP middleware. So this file serves
// Addresses.Gateway in its place, with Kubo's own handlers, as its serveHTTPGateway would.

// gateways are the servers, one for each address.
type gateways struct {
	servers errgroup.Group
	node    *core.IpfsNode
}

// serveGateways must come after all other changes to the node, since the handlers take its parts.
func (g *gateways) serveGateways(n *core.IpfsNode, denied denylist.List) error {
	cfg, err := n.Repo.Config()
	if err != nil || !settings.Enabled(cfg) {
		return err
	}
	n.Blocks = denied.Service(n.Blocks)
	var guard func(http.Handler) http.Handler
	if r, ok := n.DHTClient.(*router); ok {
		guard = func(next http.Handler) http.Handler { return r.guard().Wrap(r.untilRestart(next)) }
	} else {
		guard = offlineGuard(n.Repo.Path(), cfg).Wrap
	}
	listeners, err := gatewayListeners(cfg.Addresses.Gateway)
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
func (g *gateways) serve(l manet.Listener, cfg *config.Config, guard func(http.Handler) http.Handler) error {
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
func (g *gateways) Close() error {
	if g.node == nil || g.node.Context().Err() == nil {
		return nil
	}
	return g.servers.Wait()
}

func guardOption(guard func(http.Handler) http.Handler) corehttp.ServeOption {
	return func(_ *core.IpfsNode, _ net.Listener, mux *http.ServeMux) (*http.ServeMux, error) {
		inner := http.NewServeMux()
		mux.Handle("/", guard(inner))
		return inner, nil
	}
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

// gatewayListeners returns those that systemd has passed, and one for each other address.
func gatewayListeners(addrs []string) ([]manet.Listener, error) {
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

// withoutGateway is the repo as the rest of Kubo's daemon sees it. That finds no gateway to
// serve, and does not fetch for the one on its API's port, which is there for the WebUI: it
// says at once if the repo lacks that. `ipfs config` opens the repo for itself.
type withoutGateway struct{ repo.Repo }

func (r withoutGateway) Config() (*config.Config, error) {
	stored, err := r.Repo.Config()
	if err != nil {
		return nil, err
	}
	shown := *stored
	shown.Addresses.Gateway, shown.Gateway.NoFetch = nil, true
	return &shown, nil
}

// SetConfig keeps what Config has changed out of the file.
func (r withoutGateway) SetConfig(cfg *config.Config) error {
	stored, err := r.Repo.Config()
	if err != nil {
		return err
	}
	next := *cfg
	next.Addresses.Gateway, next.Gateway.NoFetch = stored.Addresses.Gateway, stored.Gateway.NoFetch
	return r.Repo.SetConfig(&next)
}

// guard is that of the gateway and of the routing API.
func (r *router) guard() web.Guard {
	hosts := func() []string {
		names := gatewayNames(r.config)
		if api := r.settings.RoutingAPI; len(api) > 0 {
			names = append(names, api[0].Value())
		}
		if m := r.running(); m != nil && m.ports != nil {
			for _, s := range m.ports.Services() {
				names = append(names, s.Name+wire.ServiceSuffix)
			}
		}
		return names
	}
	return web.Guard{Private: r.private, Origins: web.NamedOrigins(r.config.Gateway.HTTPHeaders), Hosts: hosts}
}

// offlineGuard goes by the stored policy, and errs on the safe side if that cannot be read.
func offlineGuard(repo string, cfg *config.Config) web.Guard {
	credential, err := loadCredential(repo)
	private := err != nil || credential.Policy.Private()
	return web.Guard{
		Private: func() bool { return private },
		Origins: web.NamedOrigins(cfg.Gateway.HTTPHeaders),
		Hosts:   func() []string { return gatewayNames(cfg) },
	}
}

func gatewayNames(cfg *config.Config) (names []string) {
	for host, spec := range cfg.Gateway.PublicGateways {
		if spec != nil {
			names = append(names, host)
		}
	}
	return names
}
