package plugin

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/commands/cmdenv"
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
			return keepingConfig(repo, func() error { return stock(req, res, env) })
		}
	}
}

// keepingConfig holds the old file by a hard link, which takes no room.
func keepingConfig(repo string, write func() error) error {
	path, err := config.Filename(repo, flagValue(os.Args, "--config-file"))
	if err != nil {
		return err
	}
	old := path + "." + rand.Text()
	if os.Link(path, old) != nil { // not every file system has them
		return write()
	}
	defer os.Remove(old)
	failure := write()
	if failure == nil {
		return nil
	}
	if written, _ := os.ReadFile(path); json.Valid(written) {
		return failure
	}
	return errors.Join(fmt.Errorf("%s is unchanged, as it cannot be written: %w", path, failure), os.Rename(old, path))
}
