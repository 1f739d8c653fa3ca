package rig

import (
	"bufio"
	"encoding/json"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// NewRepo adds Kubo's test profile to ours, which keeps a daemon on loopback. It turns
// Bitswap's broadcast off, or a fetch would not show that routing works.
func (b Build) NewRepo(t *testing.T, flags ...string) Program {
	t.Helper()
	p := b.IPFS(t, t.TempDir())
	p.Run(append([]string{"init", "--profile", "skipstone,test"}, flags...)...)
	p.Configure(devnet.BroadcastKey, devnet.NoBroadcast)
	return p
}

// Configure sets a key of the repo's config to a JSON value.
func (p Program) Configure(key, value string) {
	p.T.Helper()
	Check(p.T, p.node().Configure(key, value))
}

// PinPorts has the daemon keep its ports through restarts, and returns the one for peers.
func (p Program) PinPorts() (swarm string) {
	p.T.Helper()
	Check(p.T, p.node().PinPorts())
	return Decode[[]string](p, "config", "Addresses.Swarm")[0]
}

func (p Program) node() devnet.Node {
	return devnet.Node{Binary: filepath.Join(p.Build.Dir, "ipfs"), Repo: p.Repo}
}

// ID returns the repo's peer ID.
func (p Program) ID() string { return Must(p.node().Peer()).String() }

// Status is the part of `ipfs skipstone status` that tests wait on.
type Status struct {
	Ready, Private               bool
	Problems                     []string
	Key                          string
	Neighbours, Backlog, Records int
	Listed, Announced, NoRoom    int
	CheckedIn                    time.Time
}

// Await waits until the daemon runs and its status satisfies ok.
func (p Program) Await(what string, ok func(Status) bool) (s Status) {
	p.T.Helper()
	Eventually(p.T, what, func() bool {
		if p.Prefix == nil {
			return devnet.Call(p.T.Context(), p.node(), &s, "skipstone/status") == nil && ok(s)
		}
		out, _, err := p.Try("skipstone", "status", "--enc=json")
		return err == nil && json.Unmarshal([]byte(out), &s) == nil && ok(s)
	})
	return s
}

// Status returns the running daemon's status.
func (p Program) Status() Status {
	p.T.Helper()
	return p.Await("the daemon answers", func(Status) bool { return true })
}

// Announced waits until the daemon has nothing left to announce.
func (p Program) Announced() {
	p.T.Helper()
	p.Await("all is announced", func(s Status) bool { return s.Ready && s.Backlog == 0 })
}

// Daemon starts the daemon, and returns once it has joined or failed to.
func (p Program) Daemon() Stop {
	p.T.Helper()
	stop, _ := p.AnyDaemon()
	p.Await("the daemon has joined", func(s Status) bool { return s.Ready || len(s.Problems) > 0 })
	return stop
}

// AnyDaemon starts a daemon that need not be ours or online, and returns once it serves,
// with what it has printed by then.
func (p Program) AnyDaemon(flags ...string) (stop Stop, printed string) {
	p.T.Helper()
	daemon := p.WatchedDaemon(flags...)
	return daemon.Stop, daemon.Output.String()
}

// WatchedDaemon is [Program.AnyDaemon] for a test that reads on in its output.
func (p Program) WatchedDaemon(flags ...string) Server {
	p.T.Helper()
	stop, output := p.serve(func(output string) bool { return strings.Contains(output, "Daemon is ready") }, append([]string{"daemon"}, flags...)...)
	return Server{stop, output}
}

// ReadyDaemon is [Program.Daemon] for a node that must get in. On a busy machine its
// first try may time out.
func (p Program) ReadyDaemon() Stop {
	p.T.Helper()
	stop := p.Daemon()
	p.Await("the daemon is ready", func(s Status) bool { return s.Ready })
	return stop
}

// A Message is a line of `ipfs skipstone listen`.
type Message struct {
	From string
	Data []byte
}

// Listen returns the node's messages, once it is known to be listening. The flags
// are for both `listen` and `send`.
func (p Program) Listen(flags ...string) (next func() Message) {
	p.T.Helper()
	r, w := io.Pipe()
	args := append([]string{"skipstone", "listen"}, flags...)
	p.Background(w, args...)
	p.T.Cleanup(func() { r.Close() })
	lines := make(chan string, 100)
	go func() {
		for scanner := bufio.NewScanner(r); scanner.Scan(); {
			lines <- scanner.Text()
		}
	}()
	next = func() (m Message) {
		p.T.Helper()
		Eventually(p.T, "a message comes", func() bool { return len(lines) > 0 })
		line := <-lines
		p.observe(args, line)
		Check(p.T, json.NewDecoder(strings.NewReader(line)).Decode(&m))
		return m
	}
	send := append([]string{"skipstone", "send", p.Status().Key}, flags...)
	Eventually(p.T, "it listens", func() bool { return p.Succeeds(send...) })
	next()
	return next
}

// Set sets one of Skipstone's own config keys.
func (p Program) Set(key, value string) {
	p.T.Helper()
	p.Run("config", ConfigPrefix+key, value)
}

// ConfigPrefix begins each of Skipstone's own config keys.
const ConfigPrefix = "Plugins.Plugins.skipstone.Config."
