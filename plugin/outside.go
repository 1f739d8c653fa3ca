package plugin

import (
	"context"
	"fmt"
	"maps"
	"slices"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
)

// This file ends the public past of a converted repo, and says what still reaches outside its network.

// removeResolvers completes `ipfs config profile apply`. Kubo merges the profile's result into
// the file, so an entry that the profile has taken out of a map would stay.
func removeResolvers(apply *cmds.Command) {
	stock := apply.Run
	apply.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if req.Arguments[0] != name || req.Options["dry-run"] == true {
			return stock(req, res, env)
		}
		// Kubo's result ends the response, so it waits until ours is known.
		result := &heldResult{ResponseEmitter: res}
		if err := stock(req, result, env); err != nil {
			return err
		}
		root, err := cmdenv.GetConfigRoot(env)
		if err != nil {
			return err
		}
		r, err := fsrepo.Open(root)
		if err != nil {
			return err
		}
		defer r.Close()
		if err := r.SetConfigKey("DNS.Resolvers", struct{}{}); err != nil {
			return fmt.Errorf("the profile is applied, but DNS.Resolvers are still there: %w", err)
		}
		return res.Emit(result.value)
	}
}

type heldResult struct {
	cmds.ResponseEmitter
	value any
}

func (h *heldResult) Emit(value any) error {
	h.value = value
	return nil
}

// forgetPeers drops Kubo's list of the peers that it was once connected to. It would dial them
// as soon as Bootstrap has an entry, and a member finds its network by its credential.
func forgetPeers(r repo.Repo) error {
	ctx, data := context.Background(), r.Datastore()
	has, err := data.Has(ctx, core.TempBootstrapPeersKey)
	if err == nil && has {
		err = data.Delete(ctx, core.TempBootstrapPeersKey)
	}
	if err != nil {
		return fmt.Errorf("cannot forget the peers that this repo had before: %w", err)
	}
	return nil
}

// reachesOutside returns a sentence for each setting by which the daemon calls on others than
// its network's members, or may. The profile alone has none.
func reachesOutside(cfg *config.Config, s settings) (found []string) {
	note := func(set bool, format string, args ...any) {
		if set {
			found = append(found, fmt.Sprintf(format, args...))
		}
	}
	relays, services := cfg.Swarm.RelayClient.StaticRelays, slices.Sorted(maps.Keys(cfg.Pinning.RemoteServices))
	note(len(cfg.Bootstrap) > 0, "it dials the peers in Bootstrap (%d)", len(cfg.Bootstrap))
	note(len(cfg.Peering.Peers) > 0, "it stays connected to the peers in Peering.Peers (%d), and in a public network tells them what it wants", len(cfg.Peering.Peers))
	note(len(relays) > 0, "it dials the relays in Swarm.RelayClient.StaticRelays (%d)", len(relays))
	for _, service := range services {
		note(true, "`ipfs pin remote` gives CIDs and this node's addresses to %q of Pinning.RemoteServices", service)
		note(cfg.Pinning.RemoteServices[service].Policies.MFS.Enable, "it gives %q the root of `ipfs files` by itself, by Policies.MFS", service)
	}
	for _, domain := range slices.Sorted(maps.Keys(cfg.DNS.Resolvers)) {
		resolver := cfg.DNS.Resolvers[domain]
		note(resolver != "" && resolver != config.AutoPlaceholder, "it asks the server in DNS.Resolvers for names under %q", domain)
	}
	note(s.public != nil, "in a public network it tells %s.PublicRouters what it cannot find", settingsPath)
	note(cfg.HTTPRetrieval.Enabled.WithDefault(config.DefaultHTTPRetrievalEnabled), "in a public network it fetches from web servers, by HTTPRetrieval.Enabled")
	note(cfg.AutoConf.Enabled.WithDefault(config.DefaultAutoConfEnabled), "it fetches settings from a public server, by AutoConf.Enabled")
	note(cfg.AutoTLS.Enabled.WithDefault(config.DefaultAutoTLSEnabled), "it registers its addresses with a public service, by AutoTLS.Enabled")
	note(!cfg.Plugins.Plugins["telemetry"].Disabled, "it may report to Kubo's makers, as Plugins.Plugins.telemetry is not disabled")
	note(cfg.Discovery.MDNS.Enabled, "it shows itself to the local network, by Discovery.MDNS.Enabled")
	note(!cfg.Swarm.DisableNatPortMap, "it has the router open its ports by UPnP or NAT-PMP; to end that, run `ipfs config --json Swarm.DisableNatPortMap true`")
	return found
}
