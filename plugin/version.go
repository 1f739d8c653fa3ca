package plugin

import (
	"fmt"
	"io"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubo "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/core/commands"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/base/version"
)

const (
	// hostConstructor is how fx names the function. An offline node has none.
	hostConstructor = "github.com/ipfs/kubo/core/node/libp2p.Host()"
	// maxAgent is the length at which Kubo cuts an agent string.
	maxAgent = 128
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
// string before it asks the plugins, so ours overrides it as the host is made.
//
// A type can be decorated only once in a scope, and other plugins may want this one.
// So the option that makes the host gets a scope of its own, inside theirs.
func withAgent(options []fx.Option) []fx.Option {
	options = slices.Clone(options)
	if i := slices.IndexFunc(options, func(o fx.Option) bool { return strings.Contains(o.String(), hostConstructor) }); i >= 0 {
		options[i] = fx.Module("kubo", options[i], fx.Decorate(func(next kubop2p.HostOption) kubop2p.HostOption {
			return func(id peer.ID, ps peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
				return next(id, ps, append(options, libp2p.UserAgent(extendAgent()))...)
			}
		}))
	}
	return options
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
	if room := maxAgent - len(kubo.GetUserAgentVersion()+"//"+version.Agent()); len(suffix) > room {
		suffix = strings.ToValidUTF8(suffix[:max(room, 0)], "")
	}
	kubo.SetUserAgentSuffix(strings.TrimPrefix(suffix+"/"+version.Agent(), "/"))
	return kubo.GetUserAgentVersion()
}
