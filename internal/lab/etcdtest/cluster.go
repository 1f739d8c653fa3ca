//go:build unix

// Package etcdtest runs real etcd processes on loopback, and kills, pauses and cuts them off.
package etcdtest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// binary is the one that SKIPSTONE_ETCD names, or else the one in the module of tools.
var binary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("SKIPSTONE_ETCD"); path != "" {
		return path, nil
	}
	mod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", err
	}
	root := filepath.Dir(strings.TrimSpace(string(mod)))
	path := filepath.Join(root, "bin", "tools", "etcd")
	if out, err := exec.Command("go", "-C", filepath.Join(root, "tools"), "build", "-o", path, "./etcd").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building etcd: %w\n%s", err, out)
	}
	return path, nil
})

// A Cluster is for one goroutine. Methods without an error panic, as only a broken machine fails them.
type Cluster struct {
	devnet.Cluster
	// Client reaches all members.
	Client *clientv3.Client

	dir     string
	flags   []string
	running []*exec.Cmd
	links   []*Link // to each member, from the others
}

// Start returns a cluster that has a leader, and ends with the test.
func Start(tb testing.TB, members int, flags ...string) *Cluster {
	tb.Helper()
	c, err := Plan(tb.TempDir(), members, flags...)
	if err == nil {
		tb.Cleanup(c.Close)
		err = c.Run(clientv3.Config{})
	}
	if err != nil {
		tb.Fatal(err)
	}
	return c
}

// Plan returns a cluster that does not run yet, so that its URLs can be changed.
func Plan(dir string, members int, flags ...string) (*Cluster, error) {
	path, err := binary()
	if err != nil {
		return nil, err
	}
	c := &Cluster{Cluster: devnet.NewCluster(path, members), dir: dir, flags: flags, running: make([]*exec.Cmd, members)}
	for i, peer := range c.Peers {
		c.links = append(c.links, NewLink(peer))
		c.Advertised[i] = c.links[i].URL
	}
	return c, nil
}

// Run starts all members, and returns once they answer a client with the given settings.
func (c *Cluster) Run(cfg clientv3.Config) (err error) {
	for i := range c.running {
		c.Restart(i)
	}
	cfg.Endpoints, cfg.Logger = c.Clients, zap.NewNop()
	if c.Client, err = clientv3.New(cfg); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if c.Leader() >= 0 {
			return nil
		}
	}
	log, err := os.ReadFile(c.path(0) + ".log")
	return errors.Join(fmt.Errorf("etcd has no leader:\n%s", log), err)
}

// Close ends all members.
func (c *Cluster) Close() {
	if c.Client != nil {
		_ = c.Client.Close()
	}
	for i, link := range c.links {
		c.Kill(i)
		link.Close()
	}
}

func (c *Cluster) path(i int) string { return filepath.Join(c.dir, c.Names()[i]) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Restart starts a member that is not running.
func (c *Cluster) Restart(i int) {
	log := must(os.OpenFile(c.path(i)+".log", os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600))
	defer log.Close()
	cmd := c.Command(i, c.path(i), c.flags...)
	cmd.Stdout, cmd.Stderr = log, log
	c.running[i] = must(cmd, cmd.Start())
	for deadline := time.Now().Add(time.Minute); c.Listening(i) != nil && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond) // or a client would back off for a second
	}
}

// Kill ends a member, if it runs.
func (c *Cluster) Kill(i int) {
	if cmd := c.running[i]; cmd != nil {
		_, _, c.running[i] = cmd.Process.Kill(), cmd.Wait(), nil
	}
}

// Pause stops a member's process until resume is called.
func (c *Cluster) Pause(i int) (resume func()) { return Pause(c.running[i].Process) }

// Pause is [Cluster.Pause] for any process.
func Pause(p *os.Process) (resume func()) {
	must(p, p.Signal(syscall.SIGSTOP))
	return func() { must(p, p.Signal(syscall.SIGCONT)) }
}

// Cut holds up all that passes between a member and the others, until heal is called. Clients still reach it.
func (c *Cluster) Cut(i int) (heal func()) {
	for j, link := range c.links {
		if j == i {
			link.Hold("")
		} else {
			link.Hold(c.Advertised[i]) // which a member names in each request
		}
	}
	return func() {
		for _, link := range c.links {
			link.Release()
		}
	}
}

// Leader returns the index of a member that says that it leads, or -1.
func (c *Cluster) Leader() int {
	for i, url := range c.Clients {
		if c.running[i] == nil {
			continue
		}
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		s, err := c.Client.Status(ctx, url)
		cancel()
		if err == nil && s.Leader == s.Header.MemberId {
			return i
		}
	}
	return -1
}

// Compact drops all of the history, and returns the latest revision.
func (c *Cluster) Compact(ctx context.Context) (int64, error) {
	now, err := c.Client.Put(ctx, "/etcdtest", "") // so that there is something to compact
	if err != nil {
		return 0, err
	}
	_, err = c.Client.Compact(ctx, now.Header.Revision, clientv3.WithCompactPhysical())
	return now.Header.Revision, err
}

// Dump returns all keys and values as one text.
func (c *Cluster) Dump(ctx context.Context) string {
	var all strings.Builder
	for _, kv := range must(c.Client.Get(ctx, "/skipstone/", clientv3.WithPrefix())).Kvs {
		fmt.Fprintf(&all, "%s\n%s\n", kv.Key, kv.Value)
	}
	return all.String()
}
