package e2e

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestABackupCountsOnlyOnceItIsKept(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	backup := []string{"authority", "backup", "--dir", o.Dir}
	o.Fails("give --out FILE with --json", append(backup, "--json")...)
	outputs := map[string]string{">/dev/null": "give --out"}
	if runtime.GOOS == "linux" {
		outputs[">/dev/full"] = "no backup has been made"
		outputs["| head -c 1"] = "without reading it all"
	}
	for output, words := range outputs {
		shell := o.Program
		shell.Prefix = []string{"bash", "-o", "pipefail", "-c", `"$@" ` + output, "bash"}
		shell.Fails(words, backup...)
	}
	rig.Contains(t, o.Admin("status"), "there is no backup")

	type written struct {
		File, SHA256 string
		Size         int
		Noted        bool
	}
	path := filepath.Join(t.TempDir(), "backup")
	said := rig.Decode[written](o.Program, append(backup, "--json", "--out", path)...)
	raw := rig.Read(t, path)
	rig.Equal(t, "what it says", said, written{path, fmt.Sprintf("%x", sha256.Sum256([]byte(raw))), len(raw), true})
	o.Given(o.Raw(backup...)).Run("authority", "restore", "--dir", t.TempDir(), "-")
	rig.Write(t, path, raw[:len(raw)-1])
	o.Fails(path+": that is not a whole backup", "authority", "restore", "--dir", t.TempDir(), path)
}
