// Package e2e tests the built binaries as their users run them, on loopback.
package e2e

import (
	"fmt"
	"os"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// tree is the build of this source tree.
var tree rig.Build

func TestMain(m *testing.M) {
	var err error
	if tree, err = rig.Compile("..", "../bin"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// up starts a devnet in which only routing finds a file.
func up(t *testing.T, nodes int, flags ...string) (string, []rig.Program) {
	t.Helper()
	return tree.Up(t, nodes, append(flags, "--no-broadcast")...)
}
