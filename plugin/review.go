package plugin

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
)

// This file finds those of Kubo's keys that cannot do here what they do there.
// docs/configuration.md lists every key.

// refuse returns why the daemon must not start, or nil.
func refuse(cfg *config.Config, chosen libp2p.RoutingOption) error {
	if kind := cfg.Routing.Type.WithDefault(config.DefaultRoutingType); kind != "none" {
		return fmt.Errorf(`this is a Skipstone node, which does its own routing, and Routing.Type is %q: run "ipfs config Routing.Type none"`, kind)
	}
	if reflect.ValueOf(chosen).Pointer() != reflect.ValueOf(libp2p.NilRouterOption).Pointer() {
		return errors.New("this is a Skipstone node, which does its own routing: start the daemon without --routing")
	}
	bitswap := cmp.Or(cfg.Internal.Bitswap, new(config.InternalBitswap))
	for _, count := range []struct {
		key   string
		value config.OptionalInteger
		least int64
	}{
		{"TaskWorkerCount", bitswap.TaskWorkerCount, 1},
		{"EngineBlockstoreWorkerCount", bitswap.EngineBlockstoreWorkerCount, 1},
		{"EngineTaskWorkerCount", bitswap.EngineTaskWorkerCount, 1},
		{"MaxOutstandingBytesPerPeer", bitswap.MaxOutstandingBytesPerPeer, 0},
	} {
		if count.value.WithDefault(count.least) < count.least {
			return fmt.Errorf("Internal.Bitswap.%s is below %d, which crashes Bitswap: raise it, or set it to null", count.key, count.least)
		}
	}
	return checkProfile(cfg)
}

// review returns a warning for each key that is set and falls short. Keyed says that
// the repo has a swarm key, and pubsub that names are to go by pubsub.
func review(cfg *config.Config, s settings, keyed, pubsub bool) (warnings []string) {
	warn := func(set bool, key, consequence string) {
		if set {
			warnings = append(warnings, key+" "+consequence)
		}
	}
	const (
		noKademlia = "has no effect, since there is no Kademlia"
		noSweep    = "has no effect, since Skipstone announces in batches from a queue of its own"
		ownRouting = "has no effect, since Skipstone does its own routing; to read from routers outside the network, set " + settingsPath + ".PublicRouters"
	)
	routing, dht := cfg.Routing, cfg.Provide.DHT
	warn(routing.AcceleratedDHTClient == config.True, "Routing.AcceleratedDHTClient", noKademlia)
	warn(routing.LoopbackAddressesOnLanDHT == config.False, "Routing.LoopbackAddressesOnLanDHT", noKademlia+"; Addresses.NoAnnounce withholds addresses")
	warn(len(routing.DelegatedRouters) > 0, "Routing.DelegatedRouters", ownRouting)
	warn(len(routing.Routers) > 0, "Routing.Routers", ownRouting)
	warn(len(routing.Methods) > 0, "Routing.Methods", ownRouting)
	warn(len(cfg.Ipns.DelegatedPublishers) > 0, "Ipns.DelegatedPublishers", "has no effect, since names are published only in this network")

	warn(dht.SweepEnabled != config.Default, "Provide.DHT.SweepEnabled", noSweep)
	warn(!dht.MaxWorkers.IsDefault(), "Provide.DHT.MaxWorkers", noSweep)
	warn(!dht.DedicatedPeriodicWorkers.IsDefault(), "Provide.DHT.DedicatedPeriodicWorkers", noSweep)
	warn(!dht.DedicatedBurstWorkers.IsDefault(), "Provide.DHT.DedicatedBurstWorkers", noSweep)
	warn(!dht.MaxProvideConnsPerWorker.IsDefault(), "Provide.DHT.MaxProvideConnsPerWorker", noSweep)
	warn(!dht.KeystoreBatchSize.IsDefault(), "Provide.DHT.KeystoreBatchSize", noSweep)
	warn(!dht.OfflineDelay.IsDefault(), "Provide.DHT.OfflineDelay", noSweep)
	warn(!dht.SendProviderRecordTimeout.IsDefault(), "Provide.DHT.SendProviderRecordTimeout", noSweep)
	warn(announces(cfg) && dht.Interval.WithDefault(0) > s.reprovideInterval(cfg), "Provide.DHT.Interval",
		fmt.Sprintf("is cut to %v, half of RecordLifetime, or records would expire first", s.reprovideInterval(cfg)))

	warn(s.public != nil && keyed, settingsPath+".PublicRouters", "can name only providers that cannot be reached, unless those have this repo's swarm.key")
	warn(broadcastOf(cfg).SendToPendingPeers == config.True, broadcastKey+".SendToPendingPeers", "has no effect, since wants are sent at once and none is pending")
	if !s.anonymous {
		warn(silent(broadcastControl(cfg)), broadcastKey+".MaxPeers", "is 0, so that fetching a block that nobody announces hangs")
		return warnings
	}
	const unused = "has no effect on an anonymous node, which "
	warn(cfg.Provide.Enabled == config.True, "Provide.Enabled", unused+"announces nothing")
	warn(!cfg.Provide.Strategy.IsDefault(), "Provide.Strategy", unused+"announces nothing")
	warn(cfg.Experimental.GatewayOverLibp2p, "Experimental.GatewayOverLibp2p", unused+"serves nothing under its peer ID")
	warn(pubsub, "Ipns.UsePubsub", unused+"would show by its subscriptions which names it reads")
	warn(len(routing.IgnoreProviders) > 0, "Routing.IgnoreProviders", unused+"leaves the choice of providers to its last relay")
	b := broadcastOf(cfg)
	warn(b != config.BitswapBroadcastControl{} && !silent(b), broadcastKey, unused+"broadcasts nothing")
	return warnings
}
