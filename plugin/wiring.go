package plugin

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/mfs"
	"github.com/ipfs/boxo/namesys"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/boxo/provider"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	pubsubrouter "github.com/libp2p/go-libp2p-pubsub-router"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/p2phost"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// hostConstructor is how fx names the function. An offline node has none.
const hostConstructor = "github.com/ipfs/kubo/core/node/libp2p.Host()"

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
	Unlisted   *unlisted.Set
	Pins       pin.Pinner
	Files      *mfs.Root
	Pubsub     *pubsubrouter.PubsubValueStore `optional:"true"`
}

type dhtClient struct {
	fx.Out
	Router routing.Routing `name:"dhtc"`
}

// wiring replaces the parts of a Kubo node that route, provide and fetch. It serves
// offline nodes too, which never ask for a router.
func wiring(kubo []fx.Option, cfg *config.Config) []fx.Option {
	return append(insideKubo(kubo),
		fx.Decorate(sturdy),
		fx.Decorate(p2phost.Resolver),
		fx.Provide(fx.Annotate(denylist.New, fx.ParamTags(`optional:"true"`))),
		fx.Provide(func() (*settings.Settings, error) { return settings.Parse(cfg) }),
		watchFilestore(cfg),
		fx.Provide(func(r repo.Repo) (*unlisted.Set, error) {
			return unlisted.Open(context.Background(), r.Datastore(), settings.Anonymous(cfg))
		}),
		fx.Decorate(func(stock node.BaseBlocks, r repo.Repo, set *unlisted.Set, queue *announce.Queue) node.BaseBlocks {
			return integrity.New(set.Watch(stock, announceListed(cfg, queue)), r.Datastore(), reads.Blame)
		}),
		fx.Provide(func(r repo.Repo, set *unlisted.Set) (*announce.Queue, error) {
			queue := announce.NewQueue(r.Datastore(), set.Has)
			if !settings.Announces(cfg) {
				return queue, nil
			}
			return queue, queue.UseStrategy(context.Background(), settings.Strategy(cfg))
		}),
		fx.Decorate(func(chosen kubop2p.RoutingOption, store repo.Repo, queue *announce.Queue, self crypto.PrivKey, v p2precord.Validator) (kubop2p.RoutingOption, error) {
			if err := settings.Refuse(cfg); err != nil {
				return nil, err
			}
			if reflect.ValueOf(chosen).Pointer() != reflect.ValueOf(kubop2p.NilRouterOption).Pointer() {
				return nil, errors.New("this is a Skipstone node, which does its own routing: start the daemon without --routing")
			}
			r, err := newRouter(store, cfg, queue, self, v)
			return r.attach, err
		}),
		// The hook is added after the host's, and so runs before it.
		fx.Invoke(func(lc fx.Lifecycle, in online, late lateParts) error {
			r, ok := in.Router.(*router)
			if !ok {
				return nil
			}
			r.complete(late)
			lc.Append(fx.StopHook(r.close))
			return forgetPeers(late.Repo)
		}),
		// Without this, the root of an add is not provided at once.
		fx.Decorate(func(in online) dhtClient { return dhtClient{Router: in.Router} }),
		// Kubo's own wrapper would swallow our errors.
		whenOnline(func(r *router, _ irouting.ProvideManyRouter) irouting.ProvideManyRouter { return r }),
		// Kubo's provider announces one block at a time, and never retries.
		fx.Decorate(func(q *announce.Queue) provider.System { return q }),
		fx.Decorate(func(q *announce.Queue) node.DHTProvider {
			if settings.Anonymous(cfg) {
				return new(anonymousProvider)
			} else if !settings.Announces(cfg) {
				return new(node.NoopProvider)
			}
			return q
		}))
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
			fx.Decorate(p2phost.WidenResources, p2phost.Option),
			// Pubsub finds a topic's peers by this, and the public routers are not to learn of names that way.
			whenOnline(func(r *router, _ routing.ContentRouting) routing.ContentRouting { return inNetwork{r} }),
			fx.Decorate(func(f *reads.Fetcher, q *announce.Queue) blockstore.Blockstore {
				return copyingStore{f.Blockstore(), f, q}
			}),
			// Of the constructors, only the republisher's takes this.
			whenOnline(func(r *router, stock namesys.NameSystem) namesys.NameSystem {
				if r.settings.Anonymous {
					return stock
				}
				return names.System{NameSystem: stock, Keeper: r.names}.Renewing()
			}))
		// Kubo's commands use the exchange too. As these do not ask for Kubo's own, that is never made.
		options = append(options,
			fx.Provide(newExchange, newFetcher),
			fx.Decorate(func(x *fetch.Exchange) *bitswap.Bitswap { return x.Bitswap }),
			fx.Decorate(func(f *reads.Fetcher) exchange.Interface { return f.Exchange() }))
	}
	return options
}

// complete gives the router its last parts, and warns of what will not work as configured.
func (r *router) complete(late lateParts) {
	r.blockstore, r.unlisted, r.pins, r.files = late.Blockstore, late.Unlisted, late.Pins, late.Files
	if late.Pubsub != nil && !r.settings.Anonymous {
		r.pubsub = late.Pubsub
	}
	for _, warning := range slices.Concat(settings.UpgradeProfile(late.Repo, r.config),
		r.settings.Review(settings.HasSwarmKey(r.repo), late.Pubsub != nil), settings.Obstacles(r.repo, r.config, r.credential)) {
		fmt.Fprintf(os.Stderr, "Warning: %s.\n", warning)
	}
	for _, way := range r.settings.ReachesOutside() {
		fmt.Fprintf(os.Stderr, "Beyond its network: %s.\n", way)
	}
}
