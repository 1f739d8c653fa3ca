package p2phost

import (
	"os"
	"path/filepath"

	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	"github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// WidenResources replaces Kubo's resource manager with one that has the same limits, but
// for the connections of one address. Kubo has no key for those, and a manager cannot
// be changed once it is made.
func WidenResources(lc fx.Lifecycle, stock network.ResourceManager, r repo.Repo, s *settings.Settings) (network.ResourceManager, error) {
	if _, off := stock.(*network.NullResourceManager); off {
		return stock, nil
	}
	overrides, err := r.UserResourceOverrides()
	if err != nil {
		return nil, err
	}
	limits, _, err := kubop2p.LimitConfig(s.Kubo.Swarm, overrides)
	if err != nil {
		return nil, err
	}
	var allowed []ma.Multiaddr
	for _, text := range s.Kubo.Swarm.ResourceMgr.Allowlist {
		if addr, err := ma.NewMultiaddr(text); err == nil { // Kubo has logged the others
			allowed = append(allowed, addr)
		}
	}
	options := append(limit.PerAddress(s.ConnsPerAddress), rcmgr.WithAllowlistedMultiaddrs(allowed))
	if os.Getenv("LIBP2P_DEBUG_RCMGR") != "" { // Kubo's own trace stays empty
		options = append(options, rcmgr.WithTrace(filepath.Join(r.Path(), settings.Name, kubop2p.NetLimitTraceFilename)))
	}
	manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits), options...)
	if err == nil {
		lc.Append(fx.StopHook(manager.Close))
	}
	return manager, err
}
