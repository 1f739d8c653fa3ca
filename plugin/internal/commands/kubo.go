package commands

import (
	"fmt"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubocommands "github.com/ipfs/kubo/core/commands"
	namecmd "github.com/ipfs/kubo/core/commands/name"

	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Register adds `ipfs skipstone` to the command line with the given root and to the daemon's
// API, and changes Kubo's own commands. Call it once.
func Register(root *cmds.Command) {
	for _, tree := range []*cmds.Command{root, kubocommands.Root} {
		tree.Subcommands[settings.Name] = rootCommand
		delete(tree.Subcommands, "update")
	}
	explainKademliaCommands(kubocommands.Root)
	countHolders(namecmd.PublishCmd)
	refuseAnonymously(namecmd.PublishCmd)
	removeResolvers(kubocommands.ConfigCmd.Subcommands["profile"].Subcommands["apply"])
	guardConfigWriters(kubocommands.Root)
	listByAdding(kubocommands.Root)
	announceRoots(kubocommands.Root)
	reportWants()
	boundRecordFiles(kubocommands.Root)
	eachCommand(kubocommands.Root, map[*cmds.Command]bool{}, runAsRead)
	addVersionLine()
}

// eachCommand visits those under c that a daemon runs.
func eachCommand(c *cmds.Command, seen map[*cmds.Command]bool, visit func(label string, c *cmds.Command)) {
	for label, sub := range c.Subcommands {
		if seen[sub] {
			continue
		}
		seen[sub] = true
		eachCommand(sub, seen, visit)
		if sub.Run != nil && !sub.NoRemote {
			visit(label, sub)
		}
	}
}

// checkFirst has a command fail with check's error, and run only if there is none.
func checkFirst(c *cmds.Command, check func(*cmds.Request, cmds.Environment) error) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if err := check(req, env); err != nil {
			return err
		}
		return stock(req, res, env)
	}
}

// explainKademliaCommands has the commands that need Kademlia say what to use in
// their place.
func explainKademliaCommands(root *cmds.Command) {
	for path, instead := range map[string]string{
		"stats dht":     "use `ipfs skipstone table` or `ipfs skipstone status`",
		"dht query":     "use `ipfs skipstone lookup`",
		"version check": "`ipfs id PEER` shows a peer's version",
		"provide stat":  "leave its flags out, and see the backlog in `ipfs skipstone status`",
	} {
		c, err := root.Get(strings.Fields(path))
		if err != nil {
			continue
		}
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			flagged := slices.ContainsFunc(c.Options, func(o cmds.Option) bool { return req.Options[o.Name()] == true })
			if d, _ := daemonOf(env); d != nil && (flagged || path != "provide stat") {
				return fmt.Errorf("`ipfs %s` needs Kademlia, and this node routes through Skipstone: %s", path, instead)
			}
			return stock(req, res, env)
		}
	}
}
