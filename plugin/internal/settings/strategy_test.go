package settings_test

import (
	"testing"

	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

func TestOnlyANarrowerStrategyWithholds(t *testing.T) {
	for change, want := range map[[2]string]bool{
		{"all", "pinned+mfs"}: true, {"pinned", "roots"}: true, {"pinned", "pinned+entities"}: true, {"pinned+mfs", "pinned"}: true,
		{"roots", "mfs"}: true, {"", "pinned"}: true,
		{"", "all"}: false, {"all", "flat"}: false, {"roots", "pinned+entities"}: false, {"pinned", "pinned+mfs+unique"}: false,
	} {
		var cfg config.Config
		cfg.Provide.Strategy = config.NewOptionalString(change[1])
		if got := settings.QueueStrategy(&cfg).Withholds(change[0]); got != want {
			t.Errorf("from %q to %q withholds: %v", change[0], change[1], got)
		}
	}
}
