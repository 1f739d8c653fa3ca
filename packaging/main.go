// Command packaging is `make dist`. Run from the repository's root, it fills dist/
// with an archive for each platform, a .deb for each Linux one, and their checksums.
package main

import (
	"crypto/sha256"
	"debug/buildinfo"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/skipstone-net/skipstone/internal/base/version"
)

const outDir = "dist"

// A platform is GOOS/GOARCH.
type platform string

const native = platform(runtime.GOOS + "/" + runtime.GOARCH)

var supported = []platform{"linux/amd64", "linux/arm64", "darwin/amd64", "darwin/arm64", "windows/amd64", "windows/arm64"}

func (p platform) split() (goos, goarch string) {
	goos, goarch, _ = strings.Cut(string(p), "/")
	return goos, goarch
}

func (p platform) exe(name string) string {
	if goos, _ := p.split(); goos == "windows" {
		return name + ".exe"
	}
	return name
}

func main() {
	nfpm := flag.String("nfpm", "nfpm", "the path of nfpm")
	flag.Parse()
	log.SetFlags(0)
	platforms, err := parsePlatforms(strings.Join(flag.Args(), " "))
	if err == nil {
		err = dist(platforms, *nfpm)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func parsePlatforms(list string) (platforms []platform, err error) {
	for word := range strings.FieldsSeq(strings.ReplaceAll(list, ",", " ")) {
		switch p := platform(word); {
		case word == "all":
			platforms = append(platforms, supported...)
		case slices.Contains(supported, p):
			platforms = append(platforms, p)
		default:
			return nil, fmt.Errorf("unknown platform %q: choose all, or from %s", word, supported)
		}
	}
	if len(platforms) == 0 {
		return []platform{native}, nil
	}
	slices.Sort(platforms)
	return slices.Compact(platforms), nil
}

func dist(platforms []platform, nfpm string) error {
	scratch, err := os.MkdirTemp("", "skipstone-dist-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	// The binaries print their own completions, so this platform's are always built.
	common, nativeDir := filepath.Join(scratch, "common"), filepath.Join(scratch, string(native))
	if err := build(native, nativeDir); err != nil {
		return err
	}
	info, err := buildinfo.ReadFile(filepath.Join(nativeDir, native.exe("skipstone")))
	if err != nil {
		return err
	}
	if err := errors.Join(gatherCommon(common, nativeDir), os.RemoveAll(outDir), os.Mkdir(outDir, 0o755)); err != nil {
		return err
	}
	for _, p := range platforms {
		dir := filepath.Join(scratch, string(p))
		if p != native {
			err = build(p, dir)
		}
		if err := errors.Join(err, os.CopyFS(dir, os.DirFS(common))); err != nil {
			return err
		}
		if err := pack(p, dir, version.Of(info), nfpm); err != nil {
			return err
		}
	}
	return writeChecksums()
}

// build makes static binaries, which run on any distribution and name no path of this machine.
func build(p platform, dir string) error {
	log.Printf("Building for %s.", p)
	goos, goarch := p.split()
	cmd := exec.Command("go", "build", "-buildvcs=auto", "-trimpath", "-ldflags=-s -w", "-o", dir+"/", "./cmd/...")
	_, err := run(cmd, "CGO_ENABLED=0", "GOOS="+goos, "GOARCH="+goarch)
	return err
}

// zshAutoload wraps Kubo's script, which is written to be sourced. zsh finds a file by
// its first line, and runs it to complete the first word that is asked for.
const zshAutoload = `#compdef ipfs
%s
if [[ ${funcstack[1]} == _ipfs ]]; then _bash_complete -o nosort -o nospace -o default -F _ipfs; fi
`

// gatherCommon puts what all platforms share into dir.
func gatherCommon(dir, binaries string) error {
	err := errors.Join(os.CopyFS(filepath.Join(dir, "docs"), os.DirFS("docs")), os.Mkdir(filepath.Join(dir, "completions"), 0o755))
	for _, name := range []string{"README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md", "LICENSE"} {
		text, readErr := os.ReadFile(name)
		err = errors.Join(err, readErr, os.WriteFile(filepath.Join(dir, name), text, 0o644))
	}
	for name, args := range map[string][]string{"ipfs": {"commands", "completion"}, "skipstone": {"completion"}} {
		for _, shell := range []string{"bash", "fish", "zsh"} {
			cmd := exec.Command(filepath.Join(binaries, native.exe(name)), append(args, shell)...)
			script, runErr := run(cmd, "IPFS_PATH="+filepath.Join(dir, "no-repo"))
			if name == "ipfs" && shell == "zsh" {
				script = fmt.Appendf(nil, zshAutoload, script)
			}
			err = errors.Join(err, runErr, os.WriteFile(filepath.Join(dir, "completions", name+"."+shell), script, 0o644))
		}
	}
	return err
}

func pack(p platform, dir, version, nfpm string) error {
	goos, goarch := p.split()
	if goos == "linux" {
		if err := os.CopyFS(filepath.Join(dir, "systemd"), os.DirFS("packaging/systemd")); err != nil {
			return err
		}
		cmd := exec.Command(nfpm, "package", "--config", "packaging/nfpm.yaml", "--packager", "deb", "--target", outDir)
		if _, err := run(cmd, "ARCH="+goarch, "VERSION="+debVersion(version), "STAGE="+dir); err != nil {
			return err
		}
	}
	name := fmt.Sprintf("skipstone_%s_%s_%s", version, goos, goarch)
	if goos == "windows" {
		return writeArchive(name+".zip", name, dir, writeZip)
	}
	return writeArchive(name+".tar.gz", name, dir, writeTarGz)
}

// debVersion keeps the order of Go's versions: to dpkg, a tilde marks a prerelease.
func debVersion(v string) string {
	if v == version.Unknown {
		return "0.0.0~0." + v
	}
	return strings.ReplaceAll(strings.Replace(strings.TrimPrefix(v, "v"), "-", "~", 1), "-", ".")
}

func writeChecksums() error {
	files, err := os.ReadDir(outDir)
	if err != nil {
		return err
	}
	var sums []byte
	for _, f := range files {
		contents, err := os.ReadFile(filepath.Join(outDir, f.Name()))
		if err != nil {
			return err
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(contents), f.Name())
		fmt.Println(filepath.Join(outDir, f.Name()))
	}
	return os.WriteFile(filepath.Join(outDir, "SHA256SUMS"), sums, 0o644)
}

func run(cmd *exec.Cmd, env ...string) ([]byte, error) {
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return out, nil
}
