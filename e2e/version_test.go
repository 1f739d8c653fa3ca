package e2e

import (
	"debug/buildinfo"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestTheVersionShowsInCommandsAndToPeers(t *testing.T) {
	t.Parallel()
	version := strings.Trim(rig.Must(buildinfo.ReadFile(filepath.Join(tree.Dir, "ipfs"))).Main.Version, "()")
	o := tree.Found(t)
	o.Serve()
	rig.Equal(t, "skipstone", o.Run("--version"), "skipstone version "+version)

	plain, _ := o.NewNode()
	rig.Contains(t, plain.Raw("version", "--all"), "Kubo version: 0.", "\nSkipstone version: "+version+"\n")
	rig.Equal(t, "the short form", plain.Run("version"), "ipfs version "+plain.Run("version", "-n"))
	rig.Contains(t, plain.Run("skipstone", "status"), "Version:      "+version+"\n")

	named := tree.NewRepo(t)
	named.Run("config", "Version.AgentSuffix", "acme")
	named.Run("skipstone", "join", o.Admin("invite"))
	named.ReadyDaemon()
	kubo := "kubo/" + plain.Run("version", "-n")
	network := rig.Decode[struct{ Network string }](plain, "skipstone", "status", "--enc=json").Network
	for id, want := range map[string]string{
		plain.ID(): kubo + "/skipstone-net/skipstone/" + version,
		named.ID(): kubo + "/acme/skipstone/" + version,
		network:    "skipstone/" + version,
	} {
		for _, asker := range []rig.Program{plain, named} {
			rig.Equal(t, "agent", asker.Run("id", "-f", "<aver>", id), want)
		}
	}

	wordy := tree.NewRepo(t)
	wordy.Run("config", "Version.AgentSuffix", strings.Repeat("x", 120))
	wordy.Run("skipstone", "join", o.Admin("invite"))
	wordy.ReadyDaemon()
	rig.Contains(t, plain.Run("id", "-f", "<aver>", wordy.ID()), "x/skipstone/"+version)
}
