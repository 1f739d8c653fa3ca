// Package plugin compiles Skipstone into Kubo: the `skipstone` profile, the
// router that replaces Kademlia, and the `ipfs skipstone` commands. On a repo
// without the profile, Kubo behaves as ever.
package plugin

import (
	"errors"
	"os"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	serialize "github.com/ipfs/kubo/config/serialize"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands"
	namecmd "github.com/ipfs/kubo/core/commands/name"
	kuboplugin "github.com/ipfs/kubo/plugin"
	"github.com/ipfs/kubo/plugin/loader"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/protocol/fence"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/p2phost"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Register adds the profile and the commands to Kubo, whose command line has the
// given root. Call it once, before Kubo starts.
//
// It also takes out `ipfs update`, which would replace the binary with stock Kubo,
// and takes a byte-order mark off the config of a repo that has the profile.
func Register(root *cmds.Command) {
	settings.MendConfig(os.Args)
	config.Profiles[settings.Name] = settings.Profile
	for _, tree := range []*cmds.Command{root, commands.Root} {
		tree.Subcommands[settings.Name] = rootCommand
		delete(tree.Subcommands, "update")
	}
	explainKademliaCommands(commands.Root)
	refuseAnonymously(namecmd.PublishCmd)
	removeResolvers(commands.ConfigCmd.Subcommands["profile"].Subcommands["apply"])
	guardConfigWriters(commands.Root)
	listByAdding(commands.Root)
	reportWants()
	boundRecordFiles(commands.Root)
	eachCommand(commands.Root, map[*cmds.Command]bool{}, runAsRead)
	addVersionLine()
}

// Preload loads the plugin. It is the argument for Kubo's BuildEnv.
func Preload(l *loader.PluginLoader) error { return l.Load(new(fxPlugin)) }

type fxPlugin struct {
	repo     string
	denylist denylist.List
	gateways
}

var (
	_ kuboplugin.PluginFx             = (*fxPlugin)(nil)
	_ kuboplugin.PluginDaemonInternal = (*fxPlugin)(nil)
)

func (*fxPlugin) Name() string    { return settings.Name }
func (*fxPlugin) Version() string { return "1" }

// Init runs for every command, so it leaves the settings alone: an error in them
// must not stop the `ipfs config` that mends it.
func (p *fxPlugin) Init(env *kuboplugin.Environment) error {
	p.repo = env.Repo
	return nil
}

func (p *fxPlugin) Options(info core.FXNodeInfo) ([]fx.Option, error) {
	cfg, err := settings.ReadConfig(p.repo)
	if errors.Is(err, serialize.ErrNotInitialized) || err == nil && !settings.Enabled(cfg) {
		return info.FXOptions, nil
	} else if err != nil {
		return nil, err
	}
	return append(wiring(info.FXOptions, cfg), fx.Invoke(func(list denylist.List) { p.denylist = list })), nil
}

// Start runs before the daemon serves commands, and replaces what only those use. Kubo's
// own plugins have decorated the name system already.
func (p *fxPlugin) Start(n *core.IpfsNode) error {
	if err := p.denylist.CheckFiles(); err != nil {
		return err
	}
	if r, ok := n.DHTClient.(*router); ok {
		refuseUntilRestart(commands.Root, r)
		n.Namesys = nameSystem{names.System{NameSystem: n.Namesys, Keeper: r.names}}
		n.DAG, n.UnixFSPathResolver = r.reads.DAG(n.DAG), r.reads.Resolver(n.UnixFSPathResolver)
		if f := fence.Of(n.PeerHost); f != nil {
			n.ResourceManager = f.ResourceManager // for `ipfs swarm resources`
		}
		if (r.settings.Anonymous || r.unlisted.Used()) && r.config.Experimental.GatewayOverLibp2p {
			n.PeerHost = p2phost.WithoutHTTP(n.PeerHost)
		}
	}
	return p.serveGateways(n, p.denylist)
}
