package version_test

import (
	"runtime/debug"
	"testing"

	"github.com/skipstone-net/skipstone/internal/base/version"
)

func TestTheVersionIsOursWhoeverTheMainModuleIs(t *testing.T) {
	const ours, pseudo = "github.com/skipstone-net/skipstone", "v0.0.0-20261221075511-edbd4f400000+dirty"
	importing := func(m debug.Module) debug.BuildInfo {
		return debug.BuildInfo{
			Main: debug.Module{Path: "example.org/ipfs", Version: "v9.0.0"},
			Deps: []*debug.Module{{Path: "github.com/ipfs/kubo", Version: "v0.43.1"}, &m},
		}
	}
	for name, c := range map[string]struct {
		info debug.BuildInfo
		want string
	}{
		"a checkout":       {debug.BuildInfo{Main: debug.Module{Path: ours, Version: pseudo}}, pseudo},
		"a source archive": {debug.BuildInfo{Main: debug.Module{Path: ours, Version: "(devel)"}}, "devel"},
		"a dependency":     {importing(debug.Module{Path: ours, Version: "v1.2.0"}), "v1.2.0"},
		"a fork":           {importing(debug.Module{Path: ours, Version: "v1.2.0", Replace: &debug.Module{Path: "example.org/fork", Version: "v1.2.1"}}), "v1.2.1"},
		"a local copy":     {importing(debug.Module{Path: ours, Version: "v1.2.0", Replace: &debug.Module{Path: "../skipstone"}}), "devel"},
	} {
		if got := version.Of(&c.info); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
