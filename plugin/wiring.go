package plugin

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
)

// searchAgain is how often a fetch that still lacks blocks looks for providers
// anew. Bitswap would wait a minute, which a get just after an add would feel.
const searchAgain = 2 * time.Second

// online holds our router in a daemon, and nothing in an offline command.
type online struct {
	fx.In
	Router routing.Routing `name:"initialrouting" optional:"true"`
}

type blockSource struct {
	fx.In
	Bitswap    *bitswap.Bitswap `optional:"true"`
	Blockstore blockstore.GCBlockstore
}

type dhtClient struct {
	fx.Out
	Router routing.Routing `name:"dhtc"`
}

type bitswapOptions struct {
	fx.Out
	Options []bitswap.Option `group:"bitswap-options,flatten"`
}

// wiring replaces the parts of a Kubo node that route and provide. It serves
// offline nodes too, which never ask for a router.
func wiring(repoPath string, cfg *config.Config) fx.Option {
	options := []fx.Option{
		fx.Provide(func(r repo.Repo) *announce.Queue { return announce.NewQueue(r.Datastore()) }),
		fx.Provide(func() bitswapOptions {
			options := []bitswap.Option{bitswap.RebroadcastDelay(searchAgain)}
			if anonymous(cfg) { // what it could serve would show what it has read
				options = append(options, bitswap.WithPeerBlockRequestFilter(func(peer.ID, cid.Cid) bool { return false }))
			}
			return bitswapOptions{Options: options}
		}),
		fx.Decorate(func(chosen libp2p.RoutingOption, queue *announce.Queue) (libp2p.RoutingOption, error) {
			if err := checkRouting(cfg, chosen); err != nil {
				return nil, err
			}
			r, err := newRouter(repoPath, cfg, queue)
			return r.attach, err
		}),
		// The hook is added after the host's, and so runs before it.
		fx.Invoke(func(lc fx.Lifecycle, in online, source blockSource) {
			if r, ok := in.Router.(*router); ok {
				r.bitswap, r.blockstore = source.Bitswap, source.Blockstore
				lc.Append(fx.StopHook(r.close))
			}
		}),
		// Without this, the root of an add is not provided at once.
		fx.Decorate(func(in online) dhtClient { return dhtClient{Router: in.Router} }),
		// Kubo's own wrapper would swallow our errors.
		fx.Decorate(func(offline irouting.ProvideManyRouter, in online) irouting.ProvideManyRouter {
			if r, ok := in.Router.(*router); ok {
				return r
			}
			return offline
		}),
	}
	if anonymous(cfg) {
		options = append(options,
			fx.Decorate(func(direct exchange.Interface, in online) exchange.Interface {
				if r, ok := in.Router.(*router); ok {
					return anonymousExchange{router: r}
				}
				return direct
			}),
			fx.Decorate(func(offline routing.ContentDiscovery, in online) routing.ContentDiscovery {
				if r, ok := in.Router.(*router); ok {
					return directDiscovery{r}
				}
				return offline
			}))
	}
	// Kubo's provider announces one block at a time, and never retries.
	options = append(options,
		fx.Decorate(func(q *announce.Queue) provider.System { return q }),
		fx.Decorate(func(q *announce.Queue) node.DHTProvider {
			if !announces(cfg) {
				return new(node.NoopProvider)
			}
			return q
		}))
	return fx.Options(options...)
}

func checkRouting(cfg *config.Config, chosen libp2p.RoutingOption) error {
	if kind := cfg.Routing.Type.WithDefault(config.DefaultRoutingType); kind != "none" {
		return fmt.Errorf(`this is a Skipstone node, which does its own routing, and Routing.Type is %q: run "ipfs config Routing.Type none"`, kind)
	}
	if reflect.ValueOf(chosen).Pointer() != reflect.ValueOf(libp2p.NilRouterOption).Pointer() {
		return errors.New("this is a Skipstone node, which does its own routing: start the daemon without --routing")
	}
	return nil
}
