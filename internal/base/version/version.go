// Package version tells which Skipstone a program was built with. It reads the
// build info, so that no build needs a linker flag to get it right.
package version

import (
	"runtime/debug"
	"strings"
	"sync"
)

const module = "github.com/skipstone-net/skipstone"

// Unknown is the version of a build that has neither git history nor a module version.
const Unknown = "devel"

// String returns this program's version of Skipstone: a tag, or else Go's
// pseudo-version of the commit.
var String = sync.OnceValue(func() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return Unknown
	}
	return Of(info)
})

// Of returns a program's version of Skipstone, which may be its main module or a dependency.
func Of(info *debug.BuildInfo) string {
	for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if m.Path != module {
			continue
		}
		if m.Replace != nil {
			m = m.Replace
		}
		if strings.HasPrefix(m.Version, "v") {
			return m.Version
		}
	}
	return Unknown
}

// Agent returns the libp2p agent string of a host that is not Kubo's.
func Agent() string { return "skipstone/" + String() }
