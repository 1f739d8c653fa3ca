package settings

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
)

// Profile is what `--profile skipstone` applies.
var Profile = config.Profile{
	Description: `Routes through a Skipstone network in place of Kademlia,
and turns off everything that calls public services or opens ports in the router.`,
	Transform: func(c *config.Config) error {
		c.Routing.Type = config.NewOptionalString("none")
		if c.Plugins.Plugins == nil {
			c.Plugins.Plugins = map[string]config.Plugin{}
		}
		if !Enabled(c) {
			c.Plugins.Plugins[Name] = config.Plugin{Config: struct{}{}}
		}

		c.AutoConf.Enabled = config.False
		c.AutoTLS.Enabled = config.False
		c.HTTPRetrieval.Enabled = config.False
		c.Discovery.MDNS.Enabled = false
		c.Swarm.DisableNatPortMap = true
		c.Bootstrap = []string{}
		c.Routing.DelegatedRouters = []string{}
		c.Ipns.DelegatedPublishers = []string{}
		c.DNS.Resolvers = map[string]string{}
		c.Plugins.Plugins["telemetry"] = config.Plugin{Disabled: true}

		if silencedByProfile(c) {
			c.Internal.Bitswap.BroadcastControl = nil
		}
		c.Plugins.Plugins[profileMark] = currentProfile

		// A lookup costs less than the second for which Kubo first waits on its broadcast.
		if c.Internal.Bitswap == nil {
			c.Internal.Bitswap = new(config.InternalBitswap)
		}
		c.Internal.Bitswap.ProviderSearchDelay = *config.NewOptionalDuration(time.Millisecond)
		return nil
	},
}

// Enabled reports whether the profile has been applied.
func Enabled(c *config.Config) bool {
	p, ok := c.Plugins.Plugins[Name]
	return ok && !p.Disabled
}

// profileMark is an entry under Plugins that says which version of the profile has written
// a config. Version 1 left none.
const profileMark = Name + "-profile"

type profileVersion struct{ Version int }

const latestProfile = 2

var currentProfile = config.Plugin{Config: profileVersion{latestProfile}}

// checkProfile refuses a config that a later release's profile has written.
func checkProfile(cfg *config.Config) error {
	var mark profileVersion
	raw, _ := json.Marshal(cfg.Plugins.Plugins[profileMark].Config) // it was read from JSON
	_ = json.Unmarshal(raw, &mark)                                  // no mark is version 1
	if mark.Version > latestProfile {
		return fmt.Errorf("this repo's profile has version %d, and this program reads version %d: upgrade it", mark.Version, latestProfile)
	}
	return nil
}

// silencedByProfile reports whether the broadcast is off because version 1 of the
// profile said so, and not its operator.
func silencedByProfile(cfg *config.Config) bool {
	_, marked := cfg.Plugins.Plugins[profileMark]
	b := broadcastOf(cfg)
	off := b.Enable == config.True && b.MaxPeers.WithDefault(-1) == 0
	b.Enable, b.MaxPeers = config.Default, config.OptionalInteger{}
	return !marked && off && b == config.BitswapBroadcastControl{}
}

// UpgradeProfile brings a config of profile version 1 up to date, and returns what to
// tell its operator. If the file cannot be written, [BroadcastControl] still does the same.
func UpgradeProfile(r repo.Repo, cfg *config.Config) (notices []string) {
	if _, marked := cfg.Plugins.Plugins[profileMark]; marked {
		return nil
	}
	set := func(key string, value any) error {
		return KeepingConfig(r.Path(), func() error { return r.SetConfigKey(key, value) })
	}
	var err error
	if silencedByProfile(cfg) {
		notices = append(notices, fmt.Sprintf("Bitswap's broadcast, which an earlier profile turned off, is on again, "+
			"since blocks that nobody announces cannot be fetched without it. "+
			"To turn it off, run `ipfs config --json %s '{\"MaxPeers\":0}'`", broadcastKey))
		err = set(broadcastKey, nil)
	}
	if err == nil {
		err = set("Plugins.Plugins."+profileMark, currentProfile)
	}
	if err != nil {
		notices = append(notices, fmt.Sprintf("the config cannot be brought up to date: %v", err))
	}
	return notices
}
