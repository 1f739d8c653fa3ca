package plugin

import (
	"fmt"
	"io"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubo "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/core/commands"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/skipstone-net/skipstone/internal/base/version"
)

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

// withAgent ends the host's agent string with our version. Kubo has fixed its own
// option before it asks the plugins, so ours must come later and override it.
func withAgent(stock kubop2p.HostOption) kubop2p.HostOption {
	return func(id peer.ID, ps peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
		return stock(id, ps, append(options, libp2p.UserAgent(extendAgent()))...)
	}
}

// extendAgent keeps the suffix that the operator or the build has chosen. It changes
// Kubo's global, which is what `ipfs id` shows of the node itself.
func extendAgent() string {
	chosen := kubo.GetUserAgentVersion()
	kubo.SetUserAgentSuffix("")
	suffix := strings.TrimPrefix(chosen, kubo.GetUserAgentVersion())
	// The suffix of our own build is "skipstone-net/skipstone", and a second node in
	// one process finds the version there already.
	suffix = strings.TrimSuffix(strings.TrimSuffix(suffix, "/"+version.Agent()), "/"+name)
	kubo.SetUserAgentSuffix(strings.TrimPrefix(suffix+"/"+version.Agent(), "/"))
	return kubo.GetUserAgentVersion()
}
