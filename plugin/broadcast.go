package plugin

import (
	"encoding/json"
	"fmt"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
)

// Bitswap broadcasts its wants, and Kubo relies on that for every block that nobody announces.

const (
	broadcastKey = "Internal.Bitswap.BroadcastControl"
	// profileMark is an entry under Plugins that says which profile has written a config.
	// It is not among our settings, since the first release refuses one that it does not know.
	profileMark = name + "-profile"
)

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

func broadcastOf(cfg *config.Config) config.BitswapBroadcastControl {
	if cfg.Internal.Bitswap == nil || cfg.Internal.Bitswap.BroadcastControl == nil {
		return config.BitswapBroadcastControl{}
	}
	return *cfg.Internal.Bitswap.BroadcastControl
}

// silencedByProfile reports whether the broadcast is off because the first release's
// profile said so, and not its operator.
func silencedByProfile(cfg *config.Config) bool {
	_, marked := cfg.Plugins.Plugins[profileMark]
	b := broadcastOf(cfg)
	off := b.Enable == config.True && b.MaxPeers.WithDefault(-1) == 0
	b.Enable, b.MaxPeers = config.Default, config.OptionalInteger{}
	return !marked && off && b == config.BitswapBroadcastControl{}
}

// upgradeProfile brings a config of the first release up to date, and returns what to
// tell its operator. If the file cannot be written, broadcastControl still does the same.
func upgradeProfile(r repo.Repo, cfg *config.Config) (notices []string) {
	if _, marked := cfg.Plugins.Plugins[profileMark]; marked {
		return nil
	}
	set := func(key string, value any) error {
		return keepingConfig(r.Path(), func() error { return r.SetConfigKey(key, value) })
	}
	var err error
	if silencedByProfile(cfg) {
		notices = append(notices, fmt.Sprintf("Bitswap's broadcast, which an earlier profile turned off, is on again, since blocks that nobody announces "+
			"cannot be fetched without it. To turn it off, run `ipfs config --json %s '{\"MaxPeers\":0}'`", broadcastKey))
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

// broadcastControl returns the rules that the broadcast goes by.
func broadcastControl(cfg *config.Config) config.BitswapBroadcastControl {
	b := broadcastOf(cfg)
	switch {
	case anonymous(cfg):
		return config.BitswapBroadcastControl{Enable: config.True, MaxPeers: *config.NewOptionalInteger(0)}
	case b == config.BitswapBroadcastControl{} || silencedByProfile(cfg):
		// Kubo would skip peers at public addresses, as those are strangers from its DHT.
		// Here they are members, and are asked like the ones on a LAN.
		return config.BitswapBroadcastControl{Enable: config.False}
	}
	return b
}

// silent reports whether the rules allow no broadcast at all.
func silent(b config.BitswapBroadcastControl) bool {
	return b.Enable.WithDefault(true) && b.MaxPeers.WithDefault(-1) == 0
}
