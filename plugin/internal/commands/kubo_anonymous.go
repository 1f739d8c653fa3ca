package commands

import (
	"cmp"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"github.com/skipstone-net/skipstone/plugin/internal/router"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// This file keeps Kubo's commands from giving away a node that is, was or is to be anonymous.

// refuseAnonymously guards `name publish`, which saves its record also when it fails or is
// offline. The record would go out once the node is no longer anonymous.
func refuseAnonymously(publish *cmds.Command) {
	checkFirst(publish, func(_ *cmds.Request, env cmds.Environment) error {
		node, err := cmdenv.GetNode(env)
		if err != nil {
			return err
		}
		cfg, err := node.Repo.Config()
		if d, _ := daemonOf(env); d != nil { // it goes by the settings that it has started with
			cfg = d.Settings.Kubo
		}
		if err == nil && settings.Enabled(cfg) && settings.Anonymous(cfg) {
			_, err := settings.Parse(cfg)
			return cmp.Or(err, router.ErrAnonymous)
		}
		return nil
	})
}

// refuseUntilRestart stops a daemon that runs in the open once its config says Anonymous.
// It leaves the commands that it takes to see why, and to mend it.
func refuseUntilRestart(root *cmds.Command, d *Daemon) {
	exempt := map[*cmds.Command]bool{
		kubocommands.ConfigCmd: true, kubocommands.VersionCmd: true, root.Subcommands["shutdown"]: true, statusCommand: true,
	}
	eachCommand(root, exempt, func(_ string, c *cmds.Command) {
		checkFirst(c, func(*cmds.Request, cmds.Environment) error { return d.Settings.AwaitsRestart(d.Repo) })
	})
}

// listByAdding has the commands that bring the operator's own content list its blocks.
func listByAdding(root *cmds.Command) {
	sub := root.Subcommands
	block, dag := sub["block"].Subcommands, sub["dag"].Subcommands
	for _, c := range []*cmds.Command{sub["add"], block["put"], dag["put"], dag["import"]} {
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			own := *req // the server reads the request meanwhile
			own.Context = unlisted.Adding(req.Context)
			return stock(&own, res, env)
		}
	}
}
