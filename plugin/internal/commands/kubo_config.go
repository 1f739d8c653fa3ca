package commands

import (
	"fmt"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo/fsrepo"

	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// configWriters are the commands that would lose the config on a full disk.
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

// removeResolvers completes `ipfs config profile apply`. Kubo merges the profile's result into
// the file, so an entry that the profile has taken out of a map would stay.
func removeResolvers(apply *cmds.Command) {
	stock := apply.Run
	apply.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if req.Arguments[0] != settings.Name || req.Options["dry-run"] == true {
			return stock(req, res, env)
		}
		// Kubo's result ends the response, so it waits until ours is known.
		result := &heldResult{ResponseEmitter: res}
		if err := stock(req, result, env); err != nil {
			return err
		}
		root, err := cmdenv.GetConfigRoot(env)
		if err != nil {
			return err
		}
		r, err := fsrepo.Open(root)
		if err != nil {
			return err
		}
		defer r.Close()
		if err := r.SetConfigKey("DNS.Resolvers", struct{}{}); err != nil {
			return fmt.Errorf("the profile is applied, but DNS.Resolvers are still there: %w", err)
		}
		return res.Emit(result.value)
	}
}

type heldResult struct {
	cmds.ResponseEmitter
	value any
}

func (h *heldResult) Emit(value any) error {
	h.value = value
	return nil
}
