package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

const module = "github.com/skipstone-net/skipstone"

// hostDecorator has the other plugin also take part in making the host.
const hostDecorator = `package main

import (
	"github.com/ipfs/kubo/core"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p"
	"go.uber.org/fx"
)

func (hello) Options(info core.FXNodeInfo) ([]fx.Option, error) {
	return append(info.FXOptions, fx.Decorate(func(next kubop2p.HostOption) kubop2p.HostOption {
		return func(id peer.ID, ps peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
			h, err := next(id, ps, options...)
			if err == nil {
				h.SetStreamHandler("/example/decorated/1.0.0", func(s network.Stream) { s.Close() })
			}
			return h, err
		}
	})), nil
}
`

// The program is the manual's own, built in a module of its own, and with no network.
func TestOnesOwnKuboWithOurPluginBesideAnother(t *testing.T) {
	t.Parallel()
	_, program, _ := strings.Cut(rig.Read(t, "../docs/installing.md"), "```go\n")
	program, _, _ = strings.Cut(program, "```")
	dir := t.TempDir()
	rig.Write(t, filepath.Join(dir, "main.go"), program)
	rig.Write(t, filepath.Join(dir, "decorator.go"), hostDecorator)
	rig.Write(t, filepath.Join(dir, "go.sum"), rig.Read(t, "../go.sum"))
	rig.Tool(t, dir, "go", "mod", "init", "example.org/ipfs")
	rig.Tool(t, dir, "go", "mod", "edit", "-require", module+"@v0.0.0", "-replace", module+"="+rig.Must(filepath.Abs("..")))
	rig.Tool(t, dir, "env", "GOPROXY=off", "GOWORK=off", "go", "build", "-mod=mod", "-buildvcs=false", "-o", "ipfs", ".")

	o := tree.Found(t)
	o.Serve()
	ours, _ := o.NewNode()
	own := rig.Build{Dir: dir}.NewRepo(t)
	own.Run("skipstone", "join", o.Admin("invite"))
	own.ReadyDaemon()
	root := own.Given("from my own Kubo").Run("add", "-Q")
	rig.Equal(t, "contents", ours.Run("cat", root), "from my own Kubo")
	rig.Contains(t, ours.Run("id", "-f", "<aver>", own.ID()), "/example.org/ipfs/skipstone/")
	rig.Contains(t, own.Run("id", "-f", "<protocols>"), "/example/decorated/1.0.0")
	rig.Eventually(t, "the other plugin serves", func() bool { return strings.Contains(own.Run("id", "-f", "<protocols>"), "/example/hello/1.0.0") })
}
