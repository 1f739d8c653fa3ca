package plugin

import (
	"cmp"
	"encoding/json"
	"os"
	"strings"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/misc/fsutil"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// mendConfig saves the config again as UTF-8 if an editor has left it with a
// byte-order mark or as UTF-16, which Kubo cannot read. Any other fault is left for
// Kubo to report.
func mendConfig(args []string) {
	repo, _ := config.PathRoot()
	repo, _ = fsutil.ExpandHome(cmp.Or(flagValue(args, "--repo-dir"), repo))
	path, _ := config.Filename(repo, flagValue(args, "--config-file"))
	raw, _ := os.ReadFile(path)
	if json.Valid(raw) {
		return
	}
	if text := []byte(paste.Text(raw)); json.Valid(text) {
		_ = atomicfile.Write(path, text)
	}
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
