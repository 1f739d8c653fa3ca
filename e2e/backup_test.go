package e2e

import (
	"crypto/sha256"
	"fmt"
	"os"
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
	earlier := filepath.Join(t.TempDir(), "earlier")
	rig.Write(t, earlier, "an earlier backup")
	outputs := map[string]string{">/dev/null": "give --out", ">>'" + earlier + "'": "not empty"}
	if runtime.GOOS == "linux" {
		outputs[">/dev/full"] = "no backup has been made"
		outputs["| head -c 1"] = "without reading it all"
	}
	redirected := func(output string) rig.Program {
		shell := o.Program
		shell.Prefix = []string{"bash", "-o", "pipefail", "-c", `umask 022; "$@" ` + output, "bash"}
		return shell
	}
	for output, words := range outputs {
		redirected(output).Fails(words, backup...)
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
	redirected(">'" + path + ".2'").Run(backup...)
	rig.Equal(t, "the mode of a file that the shell has made", rig.Must(os.Stat(path+".2")).Mode().Perm(), 0o600)
	o.Given(o.Raw(append(backup, "--out", "-")...)).Run("authority", "restore", "--dir", t.TempDir(), "-")
	rig.Write(t, path, raw[:len(raw)-1])
	o.Fails(path+": that is not a whole backup", "authority", "restore", "--dir", t.TempDir(), path)
}
