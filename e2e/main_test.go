// Package e2e tests the built binaries as their users run them, on loopback.
package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// patience bounds every wait. It is a guard against hanging, not a target.
const patience = 3 * time.Minute

var bin string

func TestMain(m *testing.M) {
	bin = must(filepath.Abs("../bin"))
	if out, err := exec.Command("go", "build", "-o", bin+"/", "../cmd/...").CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "%s%v\n", out, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A program runs one of our binaries for a test.
type program struct {
	t     *testing.T
	name  string
	repo  string
	stdin string
	// prefix, if any, is a command that runs the binary.
	prefix []string
}

func skipstone(t *testing.T) program { return program{t: t, name: "skipstone"} }

func ipfs(t *testing.T, repo string) program { return program{t: t, name: "ipfs", repo: repo} }

func (p program) given(stdin string) program {
	p.stdin = stdin
	return p
}

func (p program) command(ctx context.Context, args ...string) *exec.Cmd {
	line := slices.Concat(p.prefix, []string{filepath.Join(bin, p.name)}, args)
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	cmd.Env, cmd.Dir, cmd.Stdin = append(os.Environ(), "IPFS_PATH="+p.repo), os.TempDir(), strings.NewReader(p.stdin)
	return cmd
}

func (p program) try(args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var out, errOut bytes.Buffer
	cmd := p.command(ctx, args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	err = cmd.Run()
	return out.String(), errOut.String(), err
}

// raw requires success, and returns standard output.
func (p program) raw(args ...string) string {
	p.t.Helper()
	stdout, stderr, err := p.try(args...)
	if err != nil {
		p.t.Fatalf("%s %.200q: %v\n%.2000s%s", p.name, args, err, stdout, stderr)
	}
	return stdout
}

func (p program) run(args ...string) string {
	p.t.Helper()
	return strings.TrimSpace(p.raw(args...))
}

// fails requires failure, with a message that holds the given words.
func (p program) fails(words string, args ...string) {
	p.t.Helper()
	if stdout, stderr, err := p.try(args...); err == nil || !strings.Contains(stderr, words) {
		p.t.Fatalf("%s %.200q: want a failure that says %q, got %v\n%.2000s%s", p.name, args, words, err, stdout, stderr)
	}
}

func decode[T any](p program, args ...string) (v T) {
	p.t.Helper()
	check(p.t, json.Unmarshal([]byte(p.run(args...)), &v))
	return v
}

// background starts a command, which ends with the test or when stop is called.
func (p program) background(stdout io.Writer, args ...string) (stop func(os.Signal)) {
	p.t.Helper()
	var log bytes.Buffer
	cmd := p.command(context.Background(), args...)
	cmd.Stdout, cmd.Stderr = stdout, &log
	check(p.t, cmd.Start())
	stop = func(signal os.Signal) {
		_ = cmd.Process.Signal(signal)
		_ = cmd.Wait()
	}
	p.t.Cleanup(func() {
		if stop(os.Kill); p.t.Failed() {
			p.t.Logf("%s %v: %s", p.name, args, &log)
		}
	})
	return stop
}

func (p program) node() devnet.Node {
	return devnet.Node{Binary: filepath.Join(bin, "ipfs"), Repo: p.repo}
}

func (p program) id() string { return must(p.node().Peer()).String() }

type status struct {
	Ready               bool
	Problems            []string
	Key                 string
	Neighbours, Backlog int
}

// await waits until the daemon runs and its status satisfies ok.
func (p program) await(what string, ok func(status) bool) (s status) {
	p.t.Helper()
	eventually(p.t, what, func() bool {
		if p.prefix == nil {
			return devnet.Call(p.t.Context(), p.node(), &s, "skipstone/status") == nil && ok(s)
		}
		out, _, err := p.try("skipstone", "status", "--enc=json")
		return err == nil && json.Unmarshal([]byte(out), &s) == nil && ok(s)
	})
	return s
}

func (p program) announced() {
	p.await("all is announced", func(s status) bool { return s.Ready && s.Backlog == 0 })
}

func (p program) daemon() (stop func(os.Signal)) {
	p.t.Helper()
	_ = os.Remove(filepath.Join(p.repo, "api")) // of one that was killed
	stop = p.background(io.Discard, "daemon")
	eventually(p.t, "the daemon serves", func() bool {
		_, err := os.Stat(filepath.Join(p.repo, "api"))
		return err == nil
	})
	p.await("the daemon has joined", func(s status) bool { return s.Ready || len(s.Problems) > 0 })
	return stop
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	poll, deadline := time.Tick(100*time.Millisecond), time.After(patience)
	for !done() {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// up starts a devnet for the length of the test, and returns its folder and nodes.
func up(t *testing.T, nodes int, flags ...string) (string, []program) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "dev net")
	t.Cleanup(func() { skipstone(t).run("devnet", "down", "--dir", dir) })
	skipstone(t).run(append([]string{"devnet", "up", "--dir", dir, "--nodes", fmt.Sprint(nodes)}, flags...)...)
	repos := make([]program, nodes)
	for i := range repos {
		repos[i] = ipfs(t, filepath.Join(dir, fmt.Sprint("node-", i)))
	}
	return dir, repos
}

func noise(seed byte, size int) string {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return string(b)
}

func write(t *testing.T, path, contents string) {
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check(t, os.WriteFile(path, []byte(contents), 0o600))
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func contains(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("no %q in:\n%s", word, text)
		}
	}
}
