package settings

import (
	"cmp"
	"fmt"

	"github.com/ipfs/kubo/config"
)

// This file finds those of Kubo's keys that cannot do here what they do there.
// docs/configuration.md lists every key.

// Refuse returns why the daemon must not start, or nil.
func Refuse(cfg *config.Config) error {
	if kind := cfg.Routing.Type.WithDefault(config.DefaultRoutingType); kind != "none" {
		return fmt.Errorf(`this is a Skipstone node, which does its own routing, and Routing.Type is %q: `+
			`run "ipfs config Routing.Type none"`, kind)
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
			return fmt.Errorf("Internal.Bitswap.%s is below %d, which crashes Bitswap: raise it, or set it to null",
				count.key, count.least)
		}
	}
	return checkProfile(cfg)
}

// Review returns a warning for each key that is set and falls short. Keyed says that
// the repo has a swarm key, and pubsub that names are to go by pubsub.
func (s *Settings) Review(keyed, pubsub bool) (warnings []string) {
	cfg := s.Kubo
	warn := func(set bool, key, consequence string) {
		if set {
			warnings = append(warnings, key+" "+consequence)
		}
	}
	const (
		noKademlia = "has no effect, since there is no Kademlia"
		noSweep    = "has no effect, since Skipstone announces in batches from a queue of its own"
		ownRouting = "has no effect, since Skipstone does its own routing; " +
			"to read from routers outside the network, set " + Key + ".PublicRouters"
	)
	routing, dht := cfg.Routing, cfg.Provide.DHT
	warn(routing.AcceleratedDHTClient == config.True, "Routing.AcceleratedDHTClient", noKademlia)
	warn(routing.LoopbackAddressesOnLanDHT == config.False, "Routing.LoopbackAddressesOnLanDHT",
		noKademlia+"; Addresses.NoAnnounce withholds addresses")
	warn(len(routing.DelegatedRouters) > 0, "Routing.DelegatedRouters", ownRouting)
	warn(len(routing.Routers) > 0, "Routing.Routers", ownRouting)
	warn(len(routing.Methods) > 0, "Routing.Methods", ownRouting)
	warn(len(cfg.Ipns.DelegatedPublishers) > 0, "Ipns.DelegatedPublishers",
		"has no effect, since names are published only in this network")

	warn(dht.SweepEnabled != config.Default, "Provide.DHT.SweepEnabled", noSweep)
	warn(!dht.MaxWorkers.IsDefault(), "Provide.DHT.MaxWorkers", noSweep)
	warn(!dht.DedicatedPeriodicWorkers.IsDefault(), "Provide.DHT.DedicatedPeriodicWorkers", noSweep)
	warn(!dht.DedicatedBurstWorkers.IsDefault(), "Provide.DHT.DedicatedBurstWorkers", noSweep)
	warn(!dht.MaxProvideConnsPerWorker.IsDefault(), "Provide.DHT.MaxProvideConnsPerWorker", noSweep)
	warn(!dht.KeystoreBatchSize.IsDefault(), "Provide.DHT.KeystoreBatchSize", noSweep)
	warn(!dht.OfflineDelay.IsDefault(), "Provide.DHT.OfflineDelay", noSweep)
	warn(!dht.SendProviderRecordTimeout.IsDefault(), "Provide.DHT.SendProviderRecordTimeout", noSweep)
	warn(Announces(cfg) && dht.Interval.WithDefault(0) > s.ReprovideInterval(), "Provide.DHT.Interval",
		fmt.Sprintf("is cut to %v, half of RecordLifetime, or records would expire first", s.ReprovideInterval()))

	warn(s.PublicRouters != nil && keyed, Key+".PublicRouters",
		"can name only providers that cannot be reached, unless those have this repo's swarm.key")
	warn(broadcastOf(cfg).SendToPendingPeers == config.True, broadcastKey+".SendToPendingPeers",
		"has no effect, since wants are sent at once and none is pending")
	if !s.Anonymous {
		warn(Silent(BroadcastControl(cfg)), broadcastKey+".MaxPeers", "is 0, so that fetching a block that nobody announces hangs")
		return warnings
	}
	const unused = "has no effect on an anonymous node, which "
	warn(cfg.Provide.Enabled == config.True, "Provide.Enabled", unused+"announces nothing")
	warn(!cfg.Provide.Strategy.IsDefault(), "Provide.Strategy", unused+"announces nothing")
	warn(cfg.Experimental.GatewayOverLibp2p, "Experimental.GatewayOverLibp2p", unused+"serves nothing under its peer ID")
	warn(pubsub, "Ipns.UsePubsub", unused+"would show by its subscriptions which names it reads")
	warn(len(routing.IgnoreProviders) > 0, "Routing.IgnoreProviders", unused+"leaves the choice of providers to its last relay")
	b := broadcastOf(cfg)
	warn(b != config.BitswapBroadcastControl{} && !Silent(b), broadcastKey, unused+"broadcasts nothing")
	return warnings
}
