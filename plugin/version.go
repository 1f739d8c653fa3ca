package plugin

import (
	"fmt"
	"io"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubo "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/core/commands"

	"github.com/skipstone-net/skipstone/internal/base/version"
)

// maxAgent is the length at which Kubo cuts an agent string.
const maxAgent = 128

// addVersionLine ends the text of `ipfs version --all` with our version. The other
// forms stay Kubo's own, since scripts and clients parse them.
func addVersionLine() {
	stock := commands.VersionCmd.Encoders[cmds.Text]
	commands.VersionCmd.Encoders[cmds.Text] = cmds.MakeTypedEncoder(func(req *cmds.Request, w io.Writer, info *kubo.VersionInfo) error {
		if err := stock(req)(w).Encode(info); err != nil || req.Options["all"] != true {
			return err
		}
		_, err := fmt.Fprintf(w, "Skipstone version: %s\n", version.String())
		return err
	})
}

// extendAgent ends the host's agent string with our version, and keeps the suffix that the
// operator or the build has chosen. It changes Kubo's global, which is what `ipfs id` shows of the node itself.
func extendAgent() string {
	chosen := kubo.GetUserAgentVersion()
	kubo.SetUserAgentSuffix("")
	suffix := strings.TrimPrefix(chosen, kubo.GetUserAgentVersion())
	// The suffix of our own build is "skipstone-net/skipstone", and a second node in
	// one process finds the version there already.
	suffix = strings.TrimSuffix(strings.TrimSuffix(suffix, "/"+version.Agent()), "/"+name)
	if room := maxAgent - len(kubo.GetUserAgentVersion()+"//"+version.Agent()); len(suffix) > room {
		suffix = strings.ToValidUTF8(suffix[:max(room, 0)], "")
	}
	kubo.SetUserAgentSuffix(strings.TrimPrefix(suffix+"/"+version.Agent(), "/"))
	return kubo.GetUserAgentVersion()
}
