// Package plugin compiles Skipstone into Kubo: the `skipstone` profile, the
// router that replaces Kademlia, and the `ipfs skipstone` commands. On a repo
// without the profile, Kubo behaves as ever.
package plugin

import (
	"errors"
	"net/http"
	"os"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	serialize "github.com/ipfs/kubo/config/serialize"
	"github.com/ipfs/kubo/core"
	kuboplugin "github.com/ipfs/kubo/plugin"
	"github.com/ipfs/kubo/plugin/loader"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/protocol/fence"
	"github.com/skipstone-net/skipstone/plugin/internal/commands"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/gateway"
	"github.com/skipstone-net/skipstone/plugin/internal/p2phost"
	"github.com/skipstone-net/skipstone/plugin/internal/router"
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
	commands.Register(root)
}

// Preload loads the plugin. It is the argument for Kubo's BuildEnv.
func Preload(l *loader.PluginLoader) error {
	return l.Load(&fxPlugin{daemons: map[*router.Router]*commands.Daemon{}})
}

type fxPlugin struct {
	repo     string
	denylist denylist.List
	daemons  map[*router.Router]*commands.Daemon // one for each online node that fx has built
	gateways gateway.Servers
}

// builtParts are what [fxPlugin.Start] needs of a node.
type builtParts struct {
	fx.In
	Denylist denylist.List
	// These are nil if it is offline.
	Router *router.Router   `optional:"true"`
	Daemon *commands.Daemon `optional:"true"`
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
	return append(wiring(info.FXOptions, cfg), fx.Invoke(p.remember)), nil
}

func (p *fxPlugin) remember(built builtParts) {
	p.denylist = built.Denylist
	if built.Router != nil {
		p.daemons[built.Router] = built.Daemon
	}
}

// Start runs before the daemon serves commands, and replaces what only those use. Kubo's
// own plugins have decorated the name system already.
func (p *fxPlugin) Start(n *core.IpfsNode) error {
	if err := p.denylist.CheckFiles(); err != nil {
		return err
	}
	r, _ := n.DHTClient.(*router.Router)
	d := p.daemons[r]
	cfg, err := n.Repo.Config()
	if err != nil || d == nil && !settings.Enabled(cfg) {
		return err
	}
	n.Blocks = p.denylist.Service(n.Blocks)
	if d == nil {
		return p.gateways.Serve(n, cfg, gateway.OfflineGuard(n.Repo.Path(), cfg).Wrap)
	}

	commands.Attach(n, d)
	n.Namesys = router.NameSystem(n.Namesys, d.Names)
	n.DAG = d.Fetching.Reads.DAG(n.DAG)
	n.UnixFSPathResolver = d.Fetching.Reads.Resolver(n.UnixFSPathResolver)
	if f := fence.Of(n.PeerHost); f != nil {
		n.ResourceManager = f.ResourceManager // for `ipfs swarm resources`
	}
	if (d.Settings.Anonymous || d.Unlisted.Used()) && d.Settings.Kubo.Experimental.GatewayOverLibp2p {
		n.PeerHost = p2phost.WithoutHTTP(n.PeerHost)
	}
	return p.gateways.Serve(n, cfg, func(next http.Handler) http.Handler {
		return gateway.Guard(d.Settings, d.Members).Wrap(gateway.UntilRestart(d.Settings, d.Repo, next))
	})
}

// Close lets the gateways' requests finish.
func (p *fxPlugin) Close() error { return p.gateways.Close() }
