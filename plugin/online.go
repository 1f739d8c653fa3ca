package plugin

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/mfs"
	"github.com/ipfs/boxo/namesys"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/helpers"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	pubsubrouter "github.com/libp2p/go-libp2p-pubsub-router"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/commands"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/fetching"
	"github.com/skipstone-net/skipstone/plugin/internal/gateway"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/p2phost"
	"github.com/skipstone-net/skipstone/plugin/internal/router"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// This file wires what only an online node has.

var errHostNotFound = errors.New("the Skipstone plugin cannot find the host among Kubo's options, and would run it unfenced: " +
	"build with the version of Kubo that Skipstone names, and load Skipstone before any plugin that takes those options apart")

// withNetwork adds our parts to the options of an online node.
func withNetwork(options []fx.Option, cfg *config.Config) []fx.Option {
	options = slices.Clone(options)
	i := slices.IndexFunc(options, buildsHost)
	if i < 0 {
		// Only a host asks for its routing, so an offline node never meets this error.
		return append(options, fx.Decorate(func() (kubop2p.RoutingOption, error) { return nil, errHostNotFound }))
	}
	options[i] = insideKubo(options[i])
	return append(options,
		fx.Provide(func() (*settings.Settings, error) {
			s, err := settings.Parse(cfg)
			return s, cmp.Or(err, settings.Refuse(cfg))
		}),
		fx.Provide(func(r repo.Repo, s *settings.Settings) (*membership.Supervisor, error) {
			return membership.Open(r.Path(), s)
		}),
		fx.Supply(new(unroutedHost)),
		fx.Provide(newKeeper, newRouter, newPipeline, newDaemon),
		fx.Decorate(routeThroughUs),
		// Without this, the root of an add is not provided at once.
		fx.Decorate(func(r *router.Router) dhtClient { return dhtClient{Router: r} }),
		// Kubo's own wrapper would swallow our errors.
		fx.Decorate(func(r *router.Router, _ irouting.ProvideManyRouter) irouting.ProvideManyRouter { return r }),
		// Kubo's commands use the exchange too. As these do not ask for Kubo's own, that is never made.
		fx.Decorate(func(p *fetching.Pipeline) *bitswap.Bitswap { return p.Exchange.Bitswap }),
		fx.Decorate(func(p *fetching.Pipeline) exchange.Interface { return p.Reads.Exchange() }),
		fx.Invoke(complete))
}

// buildsHost asks fx whether an option is a whole node with a host. It runs no constructor.
func buildsHost(option fx.Option) bool {
	return fx.ValidateApp(option, fx.NopLogger, fx.Invoke(func(host.Host) {})) == nil
}

// insideKubo gives Kubo's own options a scope, inside that of the other plugins. A type can be
// decorated only once in a scope, and they may want these. What is replaced here reaches only
// Kubo's constructors, and not its commands.
func insideKubo(kubo fx.Option) fx.Option {
	return fx.Module("kubo", kubo,
		fx.Decorate(p2phost.WidenResources, p2phost.Option),
		fx.Decorate(func(r *router.Router, _ routing.ContentRouting) routing.ContentRouting { return r.Discovery() }),
		fx.Decorate((*fetching.Pipeline).Blockstore),
		// Of the constructors, only the republisher's takes this.
		fx.Decorate(func(stock namesys.NameSystem, s *settings.Settings, keeper *names.Keeper) namesys.NameSystem {
			if s.Anonymous {
				return stock
			}
			return names.System{NameSystem: stock, Keeper: keeper}.Renewing()
		}))
}

type dhtClient struct {
	fx.Out
	Router routing.Routing `name:"dhtc"`
}

// An unroutedHost is the host before libp2p has it ask the router for addresses. It is set
// while Kubo's host is made.
type unroutedHost struct{ host host.Host }

func routeThroughUs(chosen kubop2p.RoutingOption, r *router.Router, unrouted *unroutedHost) (kubop2p.RoutingOption, error) {
	if reflect.ValueOf(chosen).Pointer() != reflect.ValueOf(kubop2p.NilRouterOption).Pointer() {
		return nil, errors.New("this is a Skipstone node, which does its own routing: start the daemon without --routing")
	}
	return func(args kubop2p.RoutingOptionArgs) (routing.Routing, error) {
		unrouted.host = args.Host
		return r, nil
	}, nil
}

// common is what several parts are made of.
type common struct {
	fx.In
	Settings  *settings.Settings
	Members   *membership.Supervisor
	Repo      repo.Repo
	Self      peer.ID
	Validator p2precord.Validator
	Queue     *announce.Queue
	Unlisted  *unlisted.Set
}

func newKeeper(in common, key crypto.PrivKey) *names.Keeper {
	return names.NewKeeper(names.Config{
		Self: key, Keystore: in.Repo.Keystore(), Published: in.Repo.Datastore(), Network: router.InNetwork(in.Members),
		Home: names.NewHome(irouting.DHTValueDatastore(in.Repo.Datastore()), in.Validator),
	})
}

func newRouter(in common, keeper *names.Keeper) *router.Router {
	return router.New(router.Config{
		Settings: in.Settings, Members: in.Members, Self: in.Self, Validator: in.Validator, Queue: in.Queue, Unlisted: in.Unlisted,
		Home: keeper.Home, Guard: gateway.Guard(in.Settings, in.Members).Wrap,
	})
}

type pipelineParts struct {
	fx.In
	Metrics  helpers.MetricsCtx
	Host     host.Host
	Blocks   blockstore.GCBlockstore
	Base     node.BaseBlocks
	Denylist denylist.List
	Options  []bitswap.Option `group:"bitswap-options"`
}

func newPipeline(lc fx.Lifecycle, in common, parts pipelineParts) (*fetching.Pipeline, error) {
	p, err := fetching.New(parts.Metrics, fetching.Config{
		Settings: in.Settings, Members: in.Members, Host: parts.Host, Server: parts.Options,
		Blocks: parts.Blocks, Integrity: parts.Base.(*integrity.Store), Unlisted: in.Unlisted, Denylist: parts.Denylist,
	})
	if err == nil {
		lc.Append(fx.StopHook(p.Close))
	}
	return p, err
}

func newDaemon(in common, r *router.Router, pipeline *fetching.Pipeline, keeper *names.Keeper) *commands.Daemon {
	return &commands.Daemon{
		Self: in.Self, Settings: in.Settings, Repo: in.Repo, Members: in.Members, Router: r,
		Fetching: pipeline, Queue: in.Queue, Names: keeper, Unlisted: in.Unlisted,
	}
}

// lateParts are those that the supervisor or the router cannot be made of, as they are made of those.
type lateParts struct {
	fx.In
	Pipeline *fetching.Pipeline
	Unrouted *unroutedHost
	Keeper   *names.Keeper
	Blocks   blockstore.GCBlockstore
	Denylist denylist.List
	Pins     pin.Pinner
	Files    *mfs.Root
	Pubsub   *pubsubrouter.PubsubValueStore `optional:"true"`
}

// complete gives the member and the router their last parts, and warns of what will not work as configured.
func complete(lc fx.Lifecycle, r *router.Router, in common, late lateParts) error {
	in.Members.Use(membership.Parts{
		Host: late.Unrouted.host, Datastore: in.Repo.Datastore(), Validator: in.Validator, Queue: in.Queue, Names: late.Keeper,
		Exchange: late.Pipeline.Exchange.ForOthers(), Blocks: late.Blocks, Unlisted: in.Unlisted, Denylist: late.Denylist,
		Pins: late.Pins, Files: late.Files,
	})
	if late.Pubsub != nil && !in.Settings.Anonymous {
		r.UsePubsub(late.Pubsub)
	}
	// The hook is added after those of the host and the pipeline, and so runs before them.
	lc.Append(fx.StopHook(func() error { return errors.Join(r.Stop(), in.Members.Close()) }))

	notices := settings.UpgradeProfile(in.Repo, in.Settings.Kubo)
	review := in.Settings.Review(settings.HasSwarmKey(in.Repo.Path()), late.Pubsub != nil)
	for _, warning := range slices.Concat(notices, review, in.Members.Obstacles()) {
		fmt.Fprintf(os.Stderr, "Warning: %s.\n", warning)
	}
	for _, way := range in.Settings.ReachesOutside() {
		fmt.Fprintf(os.Stderr, "Beyond its network: %s.\n", way)
	}
	return forgetPeers(in.Repo)
}
