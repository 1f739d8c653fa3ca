package rig

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// An Operator runs a network by hand.
type Operator struct {
	Program
	// Dir is the authority's folder, and Port where it listens on 127.0.0.1.
	Dir, Port string
}

// Found founds a network, and does not serve it yet.
func (b Build) Found(t *testing.T, flags ...string) Operator {
	t.Helper()
	o := Operator{b.Skipstone(t), t.TempDir(), devnet.FreePort()}
	o.Admin(append([]string{"init", "--listen", o.Addr()}, flags...)...)
	return o
}

// Addr returns the multiaddr of Port.
func (o Operator) Addr() string { return "/ip4/127.0.0.1/tcp/" + o.Port }

// Admin runs a subcommand of `skipstone authority`.
func (o Operator) Admin(args ...string) string {
	o.T.Helper()
	return o.Run(append([]string{"authority", "--dir", o.Dir}, args...)...)
}

// Serve starts the authority, and returns once it listens.
func (o Operator) Serve(flags ...string) Stop {
	o.T.Helper()
	return o.Server(flags...).Stop
}

// A Server is a running `skipstone authority serve` or `ipfs daemon`.
type Server struct {
	Stop   Stop
	Output *Transcript
}

// Server is [Operator.Serve] for a test that also reads or pauses the process.
func (o Operator) Server(flags ...string) Server {
	o.T.Helper()
	stop, output := o.serve(func(output string) bool { return strings.Contains(output, "is listening") }, append([]string{"authority", "serve", "--dir", o.Dir}, flags...)...)
	return Server{stop, output}
}

// AddServer makes one more server of a replicated authority, and does not serve it yet.
func (o Operator) AddServer() Operator {
	o.T.Helper()
	next := Operator{o.Program, filepath.Join(o.T.TempDir(), "server"), devnet.FreePort()}
	o.Admin("add-server", "--listen", next.Addr(), "--out", next.Dir)
	return next
}

// NewNode invites a new repo of the operator's own build, and starts its daemon.
func (o Operator) NewNode() (Program, Stop) {
	o.T.Helper()
	p := o.Build.NewRepo(o.T)
	p.Run("skipstone", "join", o.Admin("invite"))
	return p, p.ReadyDaemon()
}

// Up starts a devnet for the length of the test, and returns its folder and nodes.
func (b Build) Up(t *testing.T, nodes int, flags ...string) (string, []Program) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "dev net")
	t.Cleanup(func() { b.Skipstone(t).Run("devnet", "down", "--dir", dir) })
	b.Skipstone(t).Run(append([]string{"devnet", "up", "--dir", dir, "--nodes", fmt.Sprint(nodes)}, flags...)...)
	repos := make([]Program, nodes)
	for i := range repos {
		repos[i] = b.IPFS(t, filepath.Join(dir, fmt.Sprint("node-", i)))
	}
	return dir, repos
}
