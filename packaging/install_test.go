package main

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// This file installs Skipstone in each way that docs/installing.md gives.

var distcheck = flag.Bool("distcheck", false, "test what `make dist` has left, and `go install`; `make distcheck` gives this")

func needs(t *testing.T, tools ...string) {
	if !*distcheck {
		t.Skip("`make distcheck` runs this")
	}
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skip("this needs " + tool)
		}
	}
}

func artifact(t *testing.T, suffix string) string {
	paths := rig.Must(filepath.Glob(filepath.Join("..", outDir, "*"+suffix)))
	rig.Equal(t, "files that end in "+suffix, len(paths), 1)
	sum := fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(rig.Read(t, paths[0]))), filepath.Base(paths[0]))
	rig.Contains(t, rig.Read(t, filepath.Join("..", outDir, "SHA256SUMS")), sum)
	return rig.Must(filepath.Abs(paths[0]))
}

// head returns the commit as a version ends with it, or nothing outside a checkout.
func head() string {
	if _, err := os.Stat("../.git"); err != nil {
		return ""
	}
	commit, _ := exec.Command("git", "rev-parse", "--short=12", "HEAD").Output()
	return strings.TrimSpace(string(commit))
}

// works runs the demo away from the checkout, and returns the binaries' version.
func works(t *testing.T, dir string) string {
	b := rig.Build{Dir: dir}
	version := strings.TrimPrefix(b.Skipstone(t).Run("--version"), "skipstone version ")
	if commit := head(); commit != "" && !strings.Contains(version, commit) {
		rig.Contains(t, rig.Tool(t, "..", "git", "tag", "--points-at", "HEAD"), strings.TrimSuffix(version, "+dirty"))
	}
	rig.Contains(t, b.IPFS(t, t.TempDir()).Raw("version", "--all"), "Skipstone version: "+version+"\n")
	rig.Contains(t, b.Skipstone(t).Run("demo"), "identical")
	return version
}

func TestTheArchive(t *testing.T) {
	needs(t, "tar")
	archive, dir := artifact(t, "_"+runtime.GOOS+"_"+runtime.GOARCH+".tar.gz"), t.TempDir()
	rig.Tool(t, dir, "tar", "-xzf", archive, "--strip-components=1")
	rig.Contains(t, archive, "_"+works(t, dir)+"_")
	rig.Contains(t, rig.Read(t, filepath.Join(dir, "LICENSE")), "MIT")
}

func TestTheDeb(t *testing.T) {
	needs(t, "dpkg-deb", "bash", "diff")
	deb, root := artifact(t, "_"+runtime.GOARCH+".deb"), t.TempDir()
	rig.Tool(t, root, "dpkg-deb", "--raw-extract", deb, ".")
	version := works(t, filepath.Join(root, "usr/bin"))
	rig.Contains(t, rig.Read(t, filepath.Join(root, "DEBIAN/control")), "Version: "+debVersion(version)+"\n", "Conflicts: kubo",
		"Depends: ca-certificates")

	rig.Tool(t, "..", "diff", "--recursive", "docs", filepath.Join(root, "usr/share/doc/skipstone/docs"))
	for _, name := range []string{"ipfs", "skipstone"} {
		rig.Contains(t, rig.Tool(t, root, "bash", "-c", `. "usr/share/bash-completion/completions/$0" && complete -p "$0"`, name), "-F")
		rig.Contains(t, rig.Read(t, filepath.Join(root, "usr/share/fish/vendor_completions.d", name+".fish")), "complete -c "+name, "skipstone")
		rig.Contains(t, rig.Read(t, filepath.Join(root, "usr/share/zsh/vendor-completions/_"+name)), "#compdef "+name, "skipstone")
	}
	for _, name := range []string{"skipstone-authority", "skipstone-node"} {
		unit := rig.Read(t, filepath.Join(root, "usr/lib/systemd/system", name+".service"))
		setting := func(key string) string {
			return regexp.MustCompile("(?m)^" + key + "=(.*)").FindStringSubmatch(unit)[1]
		}
		line := strings.Fields(setting("ExecStart"))
		rig.Tool(t, root, filepath.Join(root, line[0]), append(line[1:], "--help")...) // an unknown flag would fail
		rig.Contains(t, rig.Read(t, filepath.Join(root, strings.TrimPrefix(setting("Documentation"), "file:"))), name)
	}
}

// Git fetches the module from this checkout, so this installs its last commit.
func TestGoInstall(t *testing.T) {
	needs(t, "git")
	if head() == "" {
		t.Skip("this needs a git checkout")
	}
	const module = "github.com/skipstone-net/skipstone"
	dir := t.TempDir()
	rig.Tool(t, dir, "env", "GOBIN="+dir, "GOPROXY=off", "GONOPROXY="+module, "GOSUMDB=off", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://"+rig.Must(filepath.Abs(".."))+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module,
		"go", "install", module+"/cmd/...@"+head())
	works(t, dir)
}
