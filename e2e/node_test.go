package e2e

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

var stockKubo = sync.OnceValues(func() (rig.Build, error) { return tree.CompileStock() })

// A node is a repo that keeps its ports, and its daemon.
type node struct {
	rig.Program
	stock bool
	swarm string
	stop  rig.Stop
}

// newStockNode calls nobody but the peers that it is given.
func newStockNode(t *testing.T) *node {
	t.Helper()
	build, err := stockKubo()
	rig.Check(t, err)
	p := build.NewStockRepo(t)
	p.Configure("Provide.DHT.SweepEnabled", "false") // only then does `routing reprovide` say when all is announced
	return &node{Program: p, stock: true, swarm: p.PinPorts()}
}

// newMember has the profile's settings, with the broadcast, and has joined.
func newMember(o rig.Operator, terms ...string) *node {
	o.T.Helper()
	p := tree.NewRepo(o.T)
	p.Configure(devnet.BroadcastKey, "null")
	n := &node{Program: p, swarm: p.PinPorts()}
	p.Run("skipstone", "join", o.Admin(append([]string{"invite"}, terms...)...))
	return n
}

func (n *node) addr() string { return n.swarm + "/p2p/" + n.ID() }

func quoted(items ...string) string { return string(rig.Must(json.Marshal(items))) }

// start returns once the daemon is ready and can route by the given nodes.
func (n *node) start(others ...*node) {
	n.T.Helper()
	if !n.stock {
		n.stop = n.ReadyDaemon()
		n.Await("it has its neighbours", func(s rig.Status) bool { return s.Neighbours >= len(others) })
		return
	}
	n.stop, _ = n.AnyDaemon()
	for _, other := range others {
		n.Run("swarm", "connect", other.addr())
		rig.Eventually(n.T, "they are in each other's tables", func() bool {
			return strings.Contains(n.Run("stats", "dht", "lan"), other.ID()) && strings.Contains(other.Run("stats", "dht", "lan"), n.ID())
		})
	}
}

// pair returns two running members of a network whose authority is served.
func pair(o rig.Operator) (a, b *node) {
	o.T.Helper()
	a, b = newMember(o), newMember(o)
	a.start()
	b.start(a)
	a.Await("it has its neighbour", func(s rig.Status) bool { return s.Neighbours > 0 })
	return a, b
}

// awaitProblem waits until the status names a problem in these words.
func (n *node) awaitProblem(words string) {
	n.T.Helper()
	n.Await("the status says "+words, func(s rig.Status) bool { return strings.Contains(strings.Join(s.Problems, "\n"), words) })
}

// copyOf returns another repo with the same contents and other ports. The node is down.
func copyOf(n *node) *node {
	n.T.Helper()
	p := tree.IPFS(n.T, filepath.Join(n.T.TempDir(), "copy"))
	rig.Tool(n.T, "", "cp", "-a", n.Repo, p.Repo)
	return &node{Program: p, swarm: p.PinPorts()}
}

func (n *node) shutDown() { n.stop(os.Interrupt) }

// announceAll returns once all that the strategy names is announced.
func (n *node) announceAll() {
	n.T.Helper()
	if n.Run("routing", "reprovide"); !n.stock {
		n.Announced()
	}
}

func (n *node) add(text string, flags ...string) string {
	n.T.Helper()
	return n.Given(text).Run(append([]string{"add", "-Q"}, flags...)...)
}

func (n *node) resolve(name string, flags ...string) string {
	n.T.Helper()
	return strings.TrimPrefix(n.Run(append([]string{"name", "resolve", "--nocache", name}, flags...)...), "/ipfs/")
}

// provides reports whether routing names the provider for a block.
func (n *node) provides(asker *node, block string) bool {
	n.T.Helper()
	return strings.Contains(asker.Run("routing", "findprovs", block), n.ID())
}

func httpGet(t *testing.T, url string, header ...string) (status int, body string) {
	t.Helper()
	request := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	for pair := range slices.Chunk(header, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := (&http.Client{Timeout: rig.Patience, Transport: &http.Transport{DisableKeepAlives: true}}).Do(request)
	rig.Check(t, err)
	defer response.Body.Close()
	return response.StatusCode, string(rig.Must(io.ReadAll(response.Body)))
}

func (n *node) gateway(path string, header ...string) (status int, body string) {
	n.T.Helper()
	return httpGet(n.T, strings.TrimSpace(rig.Read(n.T, filepath.Join(n.Repo, "gateway")))+path, header...)
}

// debugPage returns a page under /debug of a daemon's API.
func debugPage(p rig.Program, page string) string {
	p.T.Helper()
	api := strings.Split(rig.Read(p.T, filepath.Join(p.Repo, "api")), "/")
	_, body := httpGet(p.T, "http://127.0.0.1:"+strings.TrimSpace(api[len(api)-1])+"/debug/"+page)
	return body
}

func metricsOf(p rig.Program) string { return debugPage(p, "metrics/prometheus") }
