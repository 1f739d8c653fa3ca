package plugin

import (
	"time"

	"github.com/ipfs/kubo/config"
)

var profile = config.Profile{
	Description: `Routes through a Skipstone network in place of Kademlia,
and turns off everything that calls public services or opens ports in the router.`,
	Transform: func(c *config.Config) error {
		c.Routing.Type = config.NewOptionalString("none")
		if c.Plugins.Plugins == nil {
			c.Plugins.Plugins = map[string]config.Plugin{}
		}
		if !enabled(c) {
			c.Plugins.Plugins[name] = config.Plugin{Config: struct{}{}}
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

// enabled reports whether the profile has been applied.
func enabled(c *config.Config) bool {
	p, ok := c.Plugins.Plugins[name]
	return ok && !p.Disabled
}
