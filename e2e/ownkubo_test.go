package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

const module = "github.com/skipstone-net/skipstone"

// The program is the manual's own, built in a module of its own, and with no network.
func TestOnesOwnKuboWithOurPluginBesideAnother(t *testing.T) {
	t.Parallel()
	_, program, _ := strings.Cut(rig.Read(t, "../docs/installing.md"), "```go\n")
	program, _, _ = strings.Cut(program, "```")
	dir := t.TempDir()
	rig.Write(t, filepath.Join(dir, "main.go"), program)
	rig.Write(t, filepath.Join(dir, "go.sum"), rig.Read(t, "../go.sum"))
	rig.Tool(t, dir, "go", "mod", "init", "example.org/ipfs")
	rig.Tool(t, dir, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+rig.Must(filepath.Abs("..")))
	rig.Tool(t, dir, "env", "GOPROXY=off", "GOWORK=off", "go", "build", "-mod=mod", "-buildvcs=false", "-o", "ipfs", ".")

	o := tree.Found(t)
	o.Serve()
	ours, _ := o.NewNode()
	own := rig.Build{Dir: dir}.NewRepo(t)
	own.Run("skipstone", "join", o.Admin("invite"))
	own.Daemon()
	root := own.Given("from my own Kubo").Run("add", "-Q")
	rig.Equal(t, "contents", ours.Run("cat", root), "from my own Kubo")
	rig.Contains(t, ours.Run("id", "-f", "<aver>", own.ID()), "/example.org/ipfs/skipstone/")
	rig.Eventually(t, "the other plugin serves", func() bool { return strings.Contains(own.Run("id", "-f", "<protocols>"), "/example/hello/1.0.0") })
}
