// Package rig lets tests run built binaries as their users do, on loopback. The
// binaries may be this tree's, a release's or a package's.
package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

// A Build is a folder that holds skipstone and ipfs.
type Build struct {
	Dir string
	// Observe, if not nil, is told of each command that succeeds or runs in the
	// background. The line begins with the binary's name.
	Observe func(line []string, stdout string)
}

// Compile builds the commands of the source tree at root into dir, as `make build` does.
func Compile(root, dir string) (Build, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Build{}, err
	}
	cmd := exec.Command("go", "build", "-buildvcs=auto", "-o", dir+"/", "./cmd/...")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return Build{}, fmt.Errorf("building %s: %w\n%s", root, err, out)
	}
	return Build{Dir: dir}, nil
}

// Skipstone returns the build's skipstone.
func (b Build) Skipstone(t *testing.T) Program { return Program{Build: b, T: t, name: "skipstone"} }

// IPFS returns the build's ipfs, on a repo.
func (b Build) IPFS(t *testing.T, repo string) Program {
	return Program{Build: b, T: t, name: "ipfs", Repo: repo}
}

// A Program runs one binary for a test. Its methods fail the test on any error.
type Program struct {
	Build Build
	T     *testing.T
	Repo  string
	// Prefix, if any, is a command that runs the binary.
	Prefix []string

	name, stdin string
}

// Given returns the program with a standard input.
func (p Program) Given(stdin string) Program {
	p.stdin = stdin
	return p
}

func (p Program) command(ctx context.Context, args ...string) *exec.Cmd {
	line := slices.Concat(p.Prefix, []string{filepath.Join(p.Build.Dir, p.name)}, args)
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	cmd.Env, cmd.Dir, cmd.Stdin = append(os.Environ(), "IPFS_PATH="+p.Repo, "INFLUXDB_URL="), os.TempDir(), strings.NewReader(p.stdin)
	return cmd
}

func (p Program) observe(args []string, stdout string) {
	if p.Build.Observe != nil {
		p.Build.Observe(append([]string{p.name}, args...), stdout)
	}
}

// Try runs a command that may fail.
func (p Program) Try(args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	var out, errOut bytes.Buffer
	cmd := p.command(ctx, args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	err = cmd.Run()
	if err == nil {
		p.observe(args, out.String())
	}
	return out.String(), errOut.String(), err
}

// Succeeds reports whether a command does.
func (p Program) Succeeds(args ...string) bool {
	_, _, err := p.Try(args...)
	return err == nil
}

// Raw requires success, and returns standard output.
func (p Program) Raw(args ...string) string {
	p.T.Helper()
	stdout, stderr, err := p.Try(args...)
	if err != nil {
		p.T.Fatalf("%s %.200q: %v\n%.2000s%s", filepath.Join(p.Build.Dir, p.name), args, err, stdout, stderr)
	}
	return stdout
}

// Run is [Program.Raw] without outer spaces.
func (p Program) Run(args ...string) string {
	p.T.Helper()
	return strings.TrimSpace(p.Raw(args...))
}

// Fails requires failure, with a message that holds the given words.
func (p Program) Fails(words string, args ...string) {
	p.T.Helper()
	if stdout, stderr, err := p.Try(args...); err == nil || !strings.Contains(stderr, words) {
		p.T.Fatalf("%s %.200q: want a failure that says %q, got %v\n%.2000s%s", p.name, args, words, err, stdout, stderr)
	}
}

// Decode runs a command that prints JSON.
func Decode[T any](p Program, args ...string) (v T) {
	p.T.Helper()
	Check(p.T, json.Unmarshal([]byte(p.Run(args...)), &v))
	return v
}

// Stop signals a command that runs in the background, and waits for its end.
type Stop func(os.Signal)

// Background starts a command, which ends with the test or when it is stopped.
func (p Program) Background(stdout io.Writer, args ...string) Stop {
	p.T.Helper()
	stop, _ := p.start(stdout, new(Transcript), args)
	return stop
}

// A Transcript is a process's output so far.
type Transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
	// Process is set once it has started.
	Process *os.Process
}

// Write implements [io.Writer].
func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

// String returns all of it.
func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// serve starts a server in the background, and waits until its output says that it is ready.
func (p Program) serve(ready func(output string) bool, args ...string) (Stop, *Transcript) {
	p.T.Helper()
	output := new(Transcript)
	stop, ended := p.start(output, output, args)
	Eventually(p.T, fmt.Sprint(args, " serves"), func() bool {
		select {
		case <-ended:
			p.T.Fatalf("%s %v has ended", p.name, args)
		default:
		}
		return ready(output.String())
	})
	return stop, output
}

func (p Program) start(stdout io.Writer, log *Transcript, args []string) (Stop, <-chan struct{}) {
	p.T.Helper()
	cmd := p.command(context.Background(), args...)
	cmd.Stdout, cmd.Stderr = stdout, log
	Check(p.T, cmd.Start())
	log.Process = cmd.Process
	p.observe(args, "")
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = cmd.Wait()
	}()
	stop := func(signal os.Signal) {
		_ = cmd.Process.Signal(signal)
		<-ended
	}
	p.T.Cleanup(func() {
		stop(os.Kill)
		if p.T.Failed() {
			p.T.Logf("%s %v: %s", p.name, args, log)
		}
	})
	return stop, ended
}

// Tool runs a command that is none of ours in dir, requires success, and returns
// standard output.
func Tool(t *testing.T, dir, name string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", name, args, err, out, &stderr)
	}
	return string(out)
}
