// Package router is what Kubo routes through: providers, peers and values. It asks the member,
// and besides the node's own copy of a name, pubsub, and the public routers.
//
// It keeps no records and takes no lock. Its fields are set before Kubo starts, but for the
// server of the routing API, which a [sync.Once] guards.
package router

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"

	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// Config is what a [Router] works with.
type Config struct {
	Settings  *settings.Settings
	Members   *membership.Supervisor
	Self      peer.ID
	Validator p2precord.Validator
	Queue     *announce.Queue
	Unlisted  *unlisted.Set
	// Home has the node's own copy of each name.
	Home *names.Home
	// Guard wraps the routing API.
	Guard func(http.Handler) http.Handler
}

// A Router is safe for concurrent use. Its calls wait until [Router.Bootstrap] has started the member.
type Router struct {
	config  Config
	network Network
	pubsub  routing.ValueStore // nil unless names also go by it

	once   sync.Once
	api    io.Closer
	apiErr error
}

// New returns a router that starts nothing yet.
func New(c Config) *Router { return &Router{config: c, network: InNetwork(c.Members)} }

// UsePubsub has names also go by pubsub, which Kubo makes after the router. It must come before any use.
func (r *Router) UsePubsub(pubsub routing.ValueStore) { r.pubsub = pubsub }

// Bootstrap starts the routing API and the member. Kubo calls it once the host listens.
func (r *Router) Bootstrap(context.Context) error {
	r.once.Do(func() { r.apiErr = r.serveAPI() })
	if r.apiErr != nil {
		return r.apiErr
	}
	return r.config.Members.Start()
}

func (r *Router) serveAPI() error {
	if r.config.Settings.RoutingAPI == nil {
		return nil
	}
	network, address, err := manet.DialArgs(r.config.Settings.RoutingAPI) // unlike manet.Listen, it takes a DNS name
	var l net.Listener
	if err == nil {
		l, err = net.Listen(network, address)
	}
	if err != nil {
		return fmt.Errorf("%s.RoutingAPI: %w", settings.Key, err)
	}
	fmt.Printf("Skipstone's routing API is at http://%s/routing/v1\n", l.Addr())
	r.api = delegated.Serve(l, r.config.Guard(delegated.Handler(r)))
	return nil
}

// Stop ends the routing API.
func (r *Router) Stop() error {
	r.once.Do(func() { r.apiErr = byzskip.ErrClosed })
	if r.api == nil {
		return nil
	}
	return r.api.Close()
}

// Ready reports whether announcements can succeed.
func (r *Router) Ready() bool {
	running := r.config.Members.Running()
	return running != nil && running.Records.Ready()
}
