package plugin

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/mfs"
	"github.com/ipfs/boxo/namesys"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p"
	pubsubrouter "github.com/libp2p/go-libp2p-pubsub-router"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/quiet"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
)

const (
	// searchAgain is how often a fetch that still lacks blocks looks for providers
	// anew. Bitswap would wait a minute, which a get just after an add would feel.
	searchAgain = 2 * time.Second
	// hostConstructor is how fx names the function. An offline node has none.
	hostConstructor = "github.com/ipfs/kubo/core/node/libp2p.Host()"
)

// online holds our router in a daemon, and nothing in an offline command.
type online struct {
	fx.In
	Router routing.Routing `name:"initialrouting" optional:"true"`
}

// lateParts are those that Kubo makes after the router.
type lateParts struct {
	fx.In
	Repo       repo.Repo
	Blockstore blockstore.GCBlockstore
	Pins       pin.Pinner
	Files      *mfs.Root
	ForOthers  *quiet.Client
	Ahead      *reads.Fetcher
	Pubsub     *pubsubrouter.PubsubValueStore `optional:"true"`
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
func wiring(kubo []fx.Option, cfg *config.Config) []fx.Option {
	options := append(insideKubo(kubo),
		fx.Provide(func() *reads.Fetcher { return newFetcher(cfg) }),
		fx.Provide(func(r repo.Repo) (*announce.Queue, error) {
			queue := announce.NewQueue(r.Datastore())
			if !announces(cfg) {
				return queue, nil
			}
			return queue, queue.UseStrategy(context.Background(), strategy(cfg))
		}),
		fx.Provide(func(lc fx.Lifecycle, in online) (forOthers *quiet.Client) {
			if r, ok := in.Router.(*router); ok {
				forOthers = quiet.New(r.args.Host, relayDiscovery{r}, searchAgain)
				lc.Append(fx.StopHook(forOthers.Close))
			}
			return forOthers
		}),
		fx.Provide(func(forOthers *quiet.Client) bitswapOptions {
			options := []bitswap.Option{bitswap.RebroadcastDelay(searchAgain), bitswap.WithTracer(forOthers)}
			if anonymous(cfg) { // what it could serve would show what it has read
				options = append(options, bitswap.WithPeerBlockRequestFilter(func(peer.ID, cid.Cid) bool { return false }))
			}
			return bitswapOptions{Options: options}
		}),
		fx.Decorate(func(chosen kubop2p.RoutingOption, store repo.Repo, queue *announce.Queue, self crypto.PrivKey, v p2precord.Validator) (kubop2p.RoutingOption, error) {
			if err := refuse(cfg, chosen); err != nil {
				return nil, err
			}
			r, err := newRouter(store, cfg, queue, self, v)
			return r.attach, err
		}),
		// The hook is added after the host's, and so runs before it.
		fx.Invoke(func(lc fx.Lifecycle, in online, late lateParts) {
			if r, ok := in.Router.(*router); ok {
				r.complete(late)
				lc.Append(fx.StopHook(r.close))
			}
		}),
		// Without this, the root of an add is not provided at once.
		fx.Decorate(func(in online) dhtClient { return dhtClient{Router: in.Router} }),
		// Kubo's own wrapper would swallow our errors.
		whenOnline(func(r *router, _ irouting.ProvideManyRouter) irouting.ProvideManyRouter { return r }),
		// Kubo's provider announces one block at a time, and never retries.
		fx.Decorate(func(q *announce.Queue) provider.System { return q }),
		fx.Decorate(func(q *announce.Queue) node.DHTProvider {
			if anonymous(cfg) {
				return new(anonymousProvider)
			} else if !announces(cfg) {
				return new(node.NoopProvider)
			}
			return q
		}))
	if anonymous(cfg) {
		options = append(options, whenOnline(func(r *router, _ exchange.Interface) exchange.Interface { return anonymousExchange{router: r} }))
	}
	return options
}

func whenOnline[T any](replace func(r *router, stock T) T) fx.Option {
	return fx.Decorate(func(stock T, in online) T {
		if r, ok := in.Router.(*router); ok {
			return replace(r, stock)
		}
		return stock
	})
}

// insideKubo gives an online node's own options a scope, inside that of the other plugins.
// A type can be decorated only once in a scope, and they may want these. What is replaced
// here reaches only Kubo's constructors, and not its commands.
func insideKubo(options []fx.Option) []fx.Option {
	options = slices.Clone(options)
	if i := slices.IndexFunc(options, func(o fx.Option) bool { return strings.Contains(o.String(), hostConstructor) }); i >= 0 {
		options[i] = fx.Module("kubo", options[i],
			fx.Decorate(withBroadcast, widenResources, withHostOptions),
			whenOnline(func(r *router, _ routing.ContentDiscovery) routing.ContentDiscovery {
				return bitswapDiscovery{r, semaphore.NewWeighted(maxPublicSearches)}
			}),
			// Pubsub finds a topic's peers by this, and the public routers are not to learn of names that way.
			whenOnline(func(r *router, _ routing.ContentRouting) routing.ContentRouting { return inNetwork{r} }),
			fx.Decorate(watchExchange, watchStore, widenWindows),
			fx.Decorate(withoutServices),
			// Of the constructors, only the republisher's takes this.
			whenOnline(func(r *router, stock namesys.NameSystem) namesys.NameSystem {
				if r.settings.anonymous {
					return stock
				}
				return names.System{NameSystem: stock, Keeper: r.names}.Renewing()
			}))
	}
	return options
}

// withHostOptions overrides two options that Kubo has fixed before it asks the plugins.
func withHostOptions(next kubop2p.HostOption, resources network.ResourceManager) kubop2p.HostOption {
	return func(id peer.ID, ps peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
		return next(id, ps, append(options, libp2p.UserAgent(extendAgent()), func(c *libp2p.Config) error {
			c.ResourceManager = byzskip.Fence(resources) // the option of that name refuses to replace one
			return nil
		})...)
	}
}

// complete gives the router its last parts, and warns of what will not work as configured.
func (r *router) complete(late lateParts) {
	r.forOthers, r.blockstore, r.pins, r.files, r.ahead = late.ForOthers, late.Blockstore, late.Pins, late.Files, late.Ahead
	if late.Pubsub != nil && !r.settings.anonymous {
		r.pubsub = late.Pubsub
	}
	for _, warning := range slices.Concat(upgradeProfile(late.Repo, r.config),
		review(r.config, r.settings, hasSwarmKey(r.repo), late.Pubsub != nil), obstacles(r.repo, r.config, r.credential)) {
		fmt.Fprintf(os.Stderr, "Warning: %s.\n", warning)
	}
}
