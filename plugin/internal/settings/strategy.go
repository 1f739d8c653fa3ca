package settings

import (
	"cmp"

	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
)

// This file says what a node announces.

// Announces reports whether the node tells others what it has.
func Announces(cfg *config.Config) bool {
	return cfg.Provide.Enabled.WithDefault(config.DefaultProvideEnabled) && !Anonymous(cfg)
}

// Strategy returns Provide.Strategy, or its default.
func Strategy(cfg *config.Config) string {
	return cmp.Or(cfg.Provide.Strategy.WithDefault(""), config.DefaultProvideStrategy)
}

// AnnouncesRoot reports whether the node announces a root that is pinned, or in `ipfs files`, or neither.
func AnnouncesRoot(cfg *config.Config, pinned, inFiles bool) bool {
	chosen, _ := config.ParseProvideStrategy(Strategy(cfg)) // Kubo refuses a bad one
	return Announces(cfg) && config.ShouldProvideForStrategy(chosen, pinned, pinned, inFiles)
}

// AnnouncesAll reports whether the node announces every block.
func AnnouncesAll(cfg *config.Config) bool { return AnnouncesRoot(cfg, false, false) }

// AnnouncesPins reports whether it announces the root of each pin.
func AnnouncesPins(cfg *config.Config) bool { return AnnouncesRoot(cfg, true, false) }

// AnnouncesFiles reports whether it announces the root of `ipfs files`.
func AnnouncesFiles(cfg *config.Config) bool { return AnnouncesRoot(cfg, false, true) }

// QueueStrategy returns Provide.Strategy as the queue takes it.
func QueueStrategy(cfg *config.Config) announce.Strategy {
	name := Strategy(cfg)
	return announce.Strategy{Name: name, Withholds: func(other string) bool { return reach(other)&^reach(name) != 0 }}
}

// The kinds of block that strategies tell apart.
const (
	pinRoots = 1 << iota
	pinnedEntities
	pinnedChunks
	fileEntities
	fileChunks
	otherBlocks
	allBlocks = 2*otherBlocks - 1
)

// reach returns the kinds that a strategy announces. One that is unknown may have announced any.
func reach(strategy string) (kinds int) {
	s, err := config.ParseProvideStrategy(strategy)
	if err != nil || s&config.ProvideStrategyAll != 0 {
		return allBlocks
	}
	if s&config.ProvideStrategyRoots != 0 {
		kinds |= pinRoots
	}
	if s&config.ProvideStrategyPinned != 0 {
		kinds |= pinRoots | pinnedEntities | pinnedChunks
	}
	if s&config.ProvideStrategyMFS != 0 {
		kinds |= fileEntities | fileChunks
	}
	if s&config.ProvideStrategyEntities != 0 {
		kinds &^= pinnedChunks | fileChunks
	}
	return kinds
}
