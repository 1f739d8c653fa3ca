package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file has a release's binaries write stored.zip: the authority's folder, a
// backup, the repos node-0 to node-8, and facts.json. Its keys guard nothing.

// The parts that the repos play.
const (
	server    = 0 // offers hidden services
	visitor   = 1 // has pinned their owner keys, and has guards
	publisher = 2 // has published, and has a backlog
	voted     = 7 // came by the members' vote, and fills the address 127.0.0.1
	revoked   = 8

	// lifetime is that of all that can expire. It is short so that a fixture is as
	// stale on the day of its recording as in ten years.
	lifetime = 10 * time.Minute

	// leaflet is what the server has published.
	leaflet = "a leaflet"
	// silentAsAtFirst is how the first profile turned the broadcast off. Only the profile's
	// version tells an operator's choice from that.
	silentAsAtFirst = `{"Enable": true, "MaxPeers": 0}`
)

// facts are what the release said of its own state.
type facts struct {
	Time time.Time
	// Settings and Roll are the output of `configure` and `members --json`.
	Settings, Roll string
	// Reports is empty for edbd4f4.
	Reports reports
	// Invitation has one use left.
	Invitation, UsedUp, Public string
	Nodes                      []nodeFacts
	// Provided are announced blocks, and Queued those that wait. Name is what the
	// publisher's name points to.
	Provided, Queued []string
	Name             string
	// Services is the server's `service ls`, and Guards are the visitor's.
	Services []service
	Guards   []cert.Key
}

type nodeFacts struct {
	Peer        peer.ID
	Key         cert.Key
	Records     int
	RecordBytes int64
}

type service struct {
	Name, Target string
	Port         uint16
	Reveal       bool
}

func servicesOf(p rig.Program) []service {
	return rig.Decode[struct{ Services []service }](p, "skipstone", "service", "ls", "--enc=json").Services
}

// ownFile returns where the plugin keeps one of its files.
func ownFile(repo, name string) string { return filepath.Join(repo, "skipstone", name) }

func nodeDir(dir string, i int) string { return filepath.Join(dir, fmt.Sprint("node-", i)) }

func writeFixture(t *testing.T, b rig.Build) string {
	dir, brief := t.TempDir(), lifetime.String()
	o := b.Found(t, "--admission", "open", "--registrars", "5", "--per-address", "1", "--no-address-cap",
		"--lifetime", brief, "--epoch", brief, "--neighbourhood", "3", "--delivery-interval", "20s")
	stopAuthority := o.Serve()
	invite := func(flags ...string) string {
		return o.Admin(append([]string{"invite", "--expires", brief}, flags...)...)
	}
	f := facts{Invitation: invite("--uses", "8", "--label", "founder", "--org", "Archive"), UsedUp: invite("--org", "Museum"), Public: invite("--public")}
	o.Admin("cancel", invite("--client", "--label", "sent to the wrong address"))

	n := &mixed{Operator: o}
	for i := range revoked + 1 {
		p, invitation := b.IPFS(t, nodeDir(dir, i)), f.Invitation
		if other, ok := map[int]string{voted: f.Public, revoked: f.UsedUp}[i]; ok {
			invitation = other
		}
		p.Run("init", "--profile", "skipstone,test")
		p.Set("RecordLifetime", brief)
		neverReprovide(p) // or a lost queue would be filled again
		p.Configure(devnet.BroadcastKey, silentAsAtFirst)
		p.Run("skipstone", "join", invitation)
		n.nodes, n.stops = append(n.nodes, p), append(n.stops, p.Daemon())
		n.settle()
	}
	nodes := n.nodes
	o.Admin("label", nodes[publisher].ID(), "--label", "Bibliothèque 図書館", "--org", "Library")
	o.Admin("revoke", nodes[revoked].ID())
	n.nodes = nodes[:revoked]
	n.settle()

	ask(nodes[server], "service", "add", "clinic", website(t, "hidden"))
	ask(nodes[server], "service", "add", "shop", website(t, "revealed"), "--reveal")
	ask(nodes[server], "service", "add", "clinic:22", website(t, "one port"))
	ask(nodes[server], "service", "publish", "leaflets", nodes[server].Given(leaflet).Run("add", "-Q", "--pin=false"))
	nodes[server].Announced()
	f.Services = servicesOf(nodes[server])
	visit := browser(nodes[visitor])
	rig.Equal(t, "the pages", httpGet(visit, "http://clinic.skip/")+httpGet(visit, "http://shop.skip/"), "hiddenrevealed")

	root := nodes[publisher].Given(rig.Noise(1, 80)).Run("add", "-Q", "--chunker", "size-8")
	f.Provided = append([]string{root}, strings.Fields(nodes[publisher].Run("refs", root))...)
	f.Name = "/ipfs/" + root
	nodes[publisher].Run("name", "publish", f.Name)
	nodes[publisher].Announced()

	// A member that is told of a departure hands records on, so all go without a word.
	for _, p := range nodes {
		f.Nodes = append(f.Nodes, rig.Decode[nodeFacts](p, "skipstone", "status", "--enc=json"))
	}
	for _, stop := range n.stops {
		stop(os.Kill)
	}
	stopAuthority(os.Interrupt)
	for _, p := range nodes {
		for _, leftover := range []string{"api", "gateway", "repo.lock"} {
			rig.Check(t, os.RemoveAll(filepath.Join(p.Repo, leftover)))
		}
	}
	// Under any strategy but "all", a daemon drops a queue whose strategy it cannot read.
	nodes[publisher].Run("config", "Provide.Strategy", "roots")
	for i := range 8 {
		f.Queued = append(f.Queued, nodes[publisher].Given(fmt.Sprint("queued ", i)).Run("add", "-Q"))
	}
	for _, guard := range anonStateOf(t, nodes[visitor].Repo).Guards {
		f.Guards = append(f.Guards, guard.Slot)
	}

	o.Admin("backup", "--out", filepath.Join(dir, "backup"))
	f.Settings, f.Roll, f.Time = o.Admin("configure"), o.Admin("members", "--json"), time.Now().UTC()
	f.Reports = reportsOf(o)
	rig.Check(t, os.CopyFS(filepath.Join(dir, "authority"), os.DirFS(o.Dir)))
	writeJSON(t, filepath.Join(dir, "facts.json"), f)
	return zipOf(t, dir)
}

// unpack returns a copy of the release's fixture.
func (r release) unpack(t *testing.T) (dir string, f facts) {
	dir = t.TempDir()
	unzip(t, r.recorded(t, "stored.zip", func() string { return writeFixture(t, r.build(t)) }), dir)
	return dir, readJSON[facts](t, filepath.Join(dir, "facts.json"))
}
