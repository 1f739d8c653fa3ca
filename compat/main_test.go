// Package compat holds this tree to what its releases have promised. What any of them has stored
// opens whole. The commands, the Go programs and the nodes of the latest go on working, but for what
// breaks.txt lists. Run it with `make compat`.
//
// A release is recorded in testdata, so only the mixed networks need git history.
package compat

import (
	"crypto/rand"
	_ "embed"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

//go:embed releases.txt
var releaseList string

var record = flag.Bool("record", false, "write the testdata that a release lacks, from its own source and binaries")

// tree is the build of this source tree.
var tree rig.Build

func TestMain(m *testing.M) {
	var err error
	if tree, err = rig.Compile("..", "../bin"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	// A release's devnet looks there for etcd.
	_ = os.Setenv("PATH", filepath.Join(tree.Dir, "tools")+string(os.PathListSeparator)+os.Getenv("PATH"))
	os.Exit(m.Run())
}

// A release is the full hash of a released commit.
type release string

func (r release) String() string { return string(r[:7]) }

func releases(t *testing.T) (all []release) {
	for _, commit := range entries(releaseList) {
		rig.Equal(t, "the length of the hash "+commit, len(commit), 40)
		all = append(all, release(commit))
	}
	return all
}

func latest(t *testing.T) release {
	all := releases(t)
	return all[len(all)-1]
}

func eachRelease(t *testing.T, test func(*testing.T, release)) {
	for _, r := range releases(t) {
		t.Run(r.String(), func(t *testing.T) { test(t, r) })
	}
}

// entries returns the lines that are neither empty nor comments.
func entries(text string) (lines []string) {
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines
}

// recorded returns a file of the release's testdata. Under -record, take makes one
// that is missing. It never replaces one: that is how a break would be hidden.
func (r release) recorded(t *testing.T, name string, take func() string) string {
	t.Helper()
	path := filepath.Join("testdata", r.String(), name)
	if _, err := os.Stat(path); err != nil && !*record {
		t.Fatalf("%v: record a new release with `make compat RECORD=1`", err)
	} else if err != nil {
		contents := take()
		if t.Failed() {
			t.FailNow()
		}
		rig.Write(t, path, contents)
	}
	return rig.Read(t, path)
}

// source unpacks the release from git history, and skips the test if that lacks it.
func (r release) source(t *testing.T) string {
	t.Helper()
	if exec.Command("git", "cat-file", "-e", string(r)+"^{commit}").Run() != nil {
		t.Skipf("SKIPPED: there is no git history with commit %s here, as in a source archive or a shallow clone", r)
	}
	dir := t.TempDir()
	archive := filepath.Join(t.TempDir(), "source.zip")
	rig.Tool(t, "..", "git", "archive", "--output", archive, string(r))
	unzip(t, rig.Read(t, archive), dir)
	return dir
}

// building keeps tests that run side by side from each compiling the same Kubo.
var building sync.Mutex

// build returns the release's binaries, which it keeps in the user's cache.
func (r release) build(t *testing.T) rig.Build {
	t.Helper()
	building.Lock()
	defer building.Unlock()
	cached := filepath.Join(rig.Must(os.UserCacheDir()), "skipstone", "released", string(r))
	if _, err := os.Stat(cached); err != nil {
		draft := cached + "." + rand.Text() // beside it, so that the rename is atomic
		defer os.RemoveAll(draft)
		_, err := rig.Compile(r.source(t), draft)
		rig.Check(t, err)
		if err := os.Rename(draft, cached); !os.IsExist(err) { // another run may have been quicker
			rig.Check(t, err)
		}
	}
	return rig.Build{Dir: cached}
}
