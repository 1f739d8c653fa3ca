package commands

import (
	"errors"
	"sync"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/fetching"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/names"
	"github.com/skipstone-net/skipstone/plugin/internal/router"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

var (
	errNoProfile = errors.New("this repo is not set up for Skipstone: run `ipfs config profile apply skipstone`")
	errNoDaemon  = errors.New("this command needs a running daemon: start `ipfs daemon`, without --offline")
)

// A Daemon is the parts of an online node that the commands ask.
type Daemon struct {
	Self     peer.ID
	Settings *settings.Settings
	// Repo has the config as it is now, which may have changed since the start.
	Repo     repo.Repo
	Members  *membership.Supervisor
	Router   *router.Router
	Fetching *fetching.Pipeline
	Queue    *announce.Queue
	Names    *names.Keeper
	Unlisted *unlisted.Set
}

// daemons has the *Daemon of each *core.IpfsNode, which has no place for a plugin's state.
var daemons sync.Map

// Attach has the commands that run on a node ask d. Call it before the node serves any.
func Attach(n *core.IpfsNode, d *Daemon) {
	daemons.Store(n, d)
	refuseUntilRestart(kubocommands.Root, d)
}

// daemonOf returns nil unless the command runs in a daemon that routes through us.
func daemonOf(env cmds.Environment) (*Daemon, error) {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return nil, err
	}
	attached, _ := daemons.Load(node)
	d, _ := attached.(*Daemon)
	return d, nil
}

// running returns the daemon and its member, or says which step towards one is missing.
func running(req *cmds.Request, env cmds.Environment) (*Daemon, *membership.Layers, error) {
	d, err := daemonOf(env)
	if err != nil {
		return nil, nil, err
	}
	if d == nil {
		return nil, nil, missingStep(env)
	}
	layers, err := d.Members.Wait(req.Context)
	return d, layers, err
}

func missingStep(env cmds.Environment) error {
	root, err := cmdenv.GetConfigRoot(env)
	if err != nil {
		return err
	}
	if _, err := profiledConfig(root); err != nil {
		return err
	}
	if _, err := membership.LoadCredential(root); err != nil {
		return err
	}
	return errNoDaemon
}

// profiledConfig fails for a repo that lacks the profile.
func profiledConfig(root string) (*config.Config, error) {
	cfg, err := settings.ReadConfig(root)
	if err == nil && !settings.Enabled(cfg) {
		return nil, errNoProfile
	}
	return cfg, err
}
