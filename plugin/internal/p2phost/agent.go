package p2phost

import (
	"strings"

	kubo "github.com/ipfs/kubo"

	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// maxAgent is the length at which Kubo cuts an agent string.
const maxAgent = 128

// extendAgent ends the host's agent string with our version, and keeps the suffix that the
// operator or the build has chosen. It changes Kubo's global, which is what `ipfs id` shows of the node itself.
func extendAgent() string {
	chosen := kubo.GetUserAgentVersion()
	kubo.SetUserAgentSuffix("")
	suffix := strings.TrimPrefix(chosen, kubo.GetUserAgentVersion())
	// The suffix of our own build is "skipstone-net/skipstone", and a second node in
	// one process finds the version there already.
	suffix = strings.TrimSuffix(strings.TrimSuffix(suffix, "/"+version.Agent()), "/"+settings.Name)
	if room := maxAgent - len(kubo.GetUserAgentVersion()+"//"+version.Agent()); len(suffix) > room {
		suffix = strings.ToValidUTF8(suffix[:max(room, 0)], "")
	}
	kubo.SetUserAgentSuffix(strings.TrimPrefix(suffix+"/"+version.Agent(), "/"))
	return kubo.GetUserAgentVersion()
}
