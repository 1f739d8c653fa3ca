package plugin

import (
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
	for i, arg := range args {
		if dir, ok := strings.CutPrefix(arg, "--repo-dir="); ok {
			repo = dir
		} else if arg == "--repo-dir" && i+1 < len(args) {
			repo = args[i+1]
		}
	}
	repo, _ = fsutil.ExpandHome(repo)
	path, _ := config.Filename(repo, "")
	raw, _ := os.ReadFile(path)
	if json.Valid(raw) {
		return
	}
	if text := []byte(paste.Text(raw)); json.Valid(text) {
		_ = atomicfile.Write(path, text)
	}
}
