package settings

import (
	"fmt"
	"maps"
	"slices"

	"github.com/ipfs/kubo/config"
)

// ReachesOutside returns a sentence for each setting by which the daemon calls on others than
// its network's members, or may. The profile alone has none.
func (s *Settings) ReachesOutside() (found []string) {
	cfg := s.Kubo
	note := func(set bool, format string, args ...any) {
		if set {
			found = append(found, fmt.Sprintf(format, args...))
		}
	}
	relays, services := cfg.Swarm.RelayClient.StaticRelays, slices.Sorted(maps.Keys(cfg.Pinning.RemoteServices))
	note(len(cfg.Bootstrap) > 0, "it dials the peers in Bootstrap (%d)", len(cfg.Bootstrap))
	note(len(cfg.Peering.Peers) > 0,
		"it stays connected to the peers in Peering.Peers (%d), and in a public network tells them what it wants", len(cfg.Peering.Peers))
	note(len(relays) > 0, "it dials the relays in Swarm.RelayClient.StaticRelays (%d)", len(relays))
	for _, service := range services {
		note(true, "`ipfs pin remote` gives CIDs and this node's addresses to %q of Pinning.RemoteServices", service)
		note(cfg.Pinning.RemoteServices[service].Policies.MFS.Enable,
			"it gives %q the root of `ipfs files` by itself, by Policies.MFS", service)
	}
	for _, domain := range slices.Sorted(maps.Keys(cfg.DNS.Resolvers)) {
		resolver := cfg.DNS.Resolvers[domain]
		note(resolver != "" && resolver != config.AutoPlaceholder, "it asks the server in DNS.Resolvers for names under %q", domain)
	}
	note(s.PublicRouters != nil, "in a public network it tells %s.PublicRouters what it cannot find", Key)
	note(cfg.HTTPRetrieval.Enabled.WithDefault(config.DefaultHTTPRetrievalEnabled),
		"in a public network it fetches from web servers, by HTTPRetrieval.Enabled")
	note(cfg.AutoConf.Enabled.WithDefault(config.DefaultAutoConfEnabled), "it fetches settings from a public server, by AutoConf.Enabled")
	note(cfg.AutoTLS.Enabled.WithDefault(config.DefaultAutoTLSEnabled),
		"it registers its addresses with a public service, by AutoTLS.Enabled")
	note(!cfg.Plugins.Plugins["telemetry"].Disabled, "it may report to Kubo's makers, as Plugins.Plugins.telemetry is not disabled")
	note(cfg.Discovery.MDNS.Enabled, "it shows itself to the local network, by Discovery.MDNS.Enabled")
	note(!cfg.Swarm.DisableNatPortMap,
		"it has the router open its ports by UPnP or NAT-PMP; to end that, run `ipfs config --json Swarm.DisableNatPortMap true`")
	return found
}
