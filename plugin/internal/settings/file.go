package settings

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/ipfs/kubo/config"
	serialize "github.com/ipfs/kubo/config/serialize"
)

// ReadConfig reads the file, and does not take the repo's lock.
func ReadConfig(repo string) (*config.Config, error) {
	path, err := config.Filename(repo, flagValue(os.Args, "--config-file"))
	if err != nil {
		return nil, err
	}
	return serialize.Load(path)
}

// KeepingConfig puts the old file back if write has ruined it. Kubo replaces its config even if
// the new one could not be written, as on a full disk, and the node's key would go with it.
// The old file is held by a hard link, which takes no room.
func KeepingConfig(repo string, write func() error) error {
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

// flagValue reads one of Kubo's global flags, which it does not pass to plugins.
func flagValue(args []string, flag string) (value string) {
	for i, arg := range args {
		if arg == "--" {
			break
		} else if text, ok := strings.CutPrefix(arg, flag+"="); ok {
			value = text
		} else if arg == flag && i+1 < len(args) {
			value = args[i+1]
		}
	}
	return value
}
