package plugin

import (
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Kubo replaces its config even if the new one could not be written, as on a full disk. The
// node's key would go with it, so this file puts the old one back.

var configWriters = []string{
	"config", "config replace", "config profile apply", "bootstrap add", "bootstrap rm", "bootstrap rm all",
	"swarm filters add", "swarm filters rm", "pin remote service add", "pin remote service rm", "key rotate",
}

func guardConfigWriters(root *cmds.Command) {
	for _, path := range configWriters {
		c, err := root.Get(strings.Fields(path))
		if err != nil {
			continue
		}
		stock := c.Run
		c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			repo, err := cmdenv.GetConfigRoot(env)
			if err != nil {
				return err
			}
			return settings.KeepingConfig(repo, func() error { return stock(req, res, env) })
		}
	}
}
