package settings

import (
	"github.com/ipfs/kubo/config"
)

// Bitswap broadcasts its wants, and Kubo relies on that for every block that nobody announces.

const broadcastKey = "Internal.Bitswap.BroadcastControl"

func broadcastOf(cfg *config.Config) config.BitswapBroadcastControl {
	if cfg.Internal.Bitswap == nil || cfg.Internal.Bitswap.BroadcastControl == nil {
		return config.BitswapBroadcastControl{}
	}
	return *cfg.Internal.Bitswap.BroadcastControl
}

// BroadcastControl returns the rules that the broadcast goes by.
func BroadcastControl(cfg *config.Config) config.BitswapBroadcastControl {
	b := broadcastOf(cfg)
	switch {
	case Anonymous(cfg):
		return config.BitswapBroadcastControl{Enable: config.True, MaxPeers: *config.NewOptionalInteger(0)}
	case b == config.BitswapBroadcastControl{} || silencedByProfile(cfg):
		// Kubo would skip peers at public addresses, as those are strangers from its DHT.
		// Here they are members, and are asked like the ones on a LAN.
		return config.BitswapBroadcastControl{Enable: config.False}
	}
	return b
}

// Silent reports whether the rules allow no broadcast at all.
func Silent(b config.BitswapBroadcastControl) bool {
	return b.Enable.WithDefault(true) && b.MaxPeers.WithDefault(-1) == 0
}
