package settings

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/misc/fsutil"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// maxConfig is far more than a config needs.
const maxConfig = 16 << 20

// MendConfig comes before Kubo reads the config, which it cannot if an editor has left a
// byte-order mark, and whose faults it reports without the file's name.
func MendConfig(args []string) {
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
	case err == nil && Enabled(&cfg):
		if err := atomicfile.Write(path, text); err != nil {
			return fmt.Errorf("%s begins with a byte-order mark, which Kubo cannot read, and which cannot be taken off: %w", path, err)
		}
	case json.Valid(text):
		return fmt.Errorf("%s begins with a byte-order mark, which Kubo cannot read: save it as UTF-8 without one", path)
	case fsutil.FileExists(filepath.Join(repo, Name)):
		return fmt.Errorf("%s is empty, cut short or not JSON: mend it, or restore it from a backup, since it has the node's key; "+
			"if that is lost, make a new repo, and join with a new invitation", path)
	}
	return nil
}
