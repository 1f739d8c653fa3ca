package plugin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/misc/fsutil"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// maxConfig is far more than a config needs.
const maxConfig = 16 << 20

// mendConfig comes before Kubo reads the config, which it cannot if an editor has left a
// byte-order mark, and whose faults it reports without the file's name.
func mendConfig(args []string) {
	repo, _ := config.PathRoot()
	repo, _ = fsutil.ExpandHome(cmp.Or(flagValue(args, "--repo-dir"), repo))
	path, _ := config.Filename(repo, flagValue(args, "--config-file"))
	if err := mend(repo, path); err != nil {
		fmt.Fprintf(os.Stderr, "Warning: %v.\n", err)
	}
}

// mend rewrites only a config that has our profile.
func mend(repo, path string) error {
	raw, err := paste.ReadFile(path, maxConfig)
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrPermission) || json.Valid(raw) {
		return nil
	} else if err != nil {
		return err
	}
	text := []byte(paste.Text(raw))
	var cfg config.Config
	err = json.Unmarshal(text, &cfg)
	switch {
	case err == nil && enabled(&cfg):
		if err := atomicfile.Write(path, text); err != nil {
			return fmt.Errorf("%s begins with a byte-order mark, which Kubo cannot read, and which cannot be taken off: %w", path, err)
		}
	case json.Valid(text):
		return fmt.Errorf("%s begins with a byte-order mark, which Kubo cannot read: save it as UTF-8 without one", path)
	case fsutil.FileExists(filepath.Join(repo, name)):
		return fmt.Errorf("%s is empty, cut short or not JSON: mend it, or restore it from a backup, since it has the node's key; "+
			"if that is lost, make a new repo, and join with a new invitation", path)
	}
	return nil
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
