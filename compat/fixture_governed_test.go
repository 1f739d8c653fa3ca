package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file has a release's binaries write governed.zip, since the network of stored.zip is
// open and so cannot be locked. This one is private and locked, has had its key replaced and
// seen a fork, and is in etcd. The archive has etcd.json, the folders server-0 and server-1,
// a backup, the stewards' files, repos, and facts.json. Its keys guard nothing.

// The parts that the repos play.
const (
	founder   = 0 // has a place in the register, and has seen the fork
	leaver    = 1
	forker    = 2 // is on the other side of the fork
	newcomer  = 3 // has been approved since the register
	applicant = 4 // has the first steward's signature, and needs one more
	declined  = 5
	rejoiner  = 6 // is a client, with a credential that no daemon has taken yet
)

// governedFacts are what the release said of its own state.
type governedFacts struct {
	Time time.Time
	// Settings is the output of `configure` at each server.
	Settings [2]string
	Reports  reports
	// Stewards are the three public keys, of which two must sign.
	Stewards []string
	// Founder is that daemon's last status.
	Founder standing
	// Invitation is the one that the newcomer and the applicants came by.
	Invitation string
	// Rotation is the request that is pending, which the first steward has signed. Rival has
	// the same number, and Stale is from before the latest amendment.
	Rotation, Rival, Stale string
	// Approval is the second steward's signature for the applicant, which is not applied yet.
	Approval string
}

// standing is what a daemon's status says of its network.
type standing struct {
	Private  bool
	Listed   int
	Stewards governance
	Fork     [][]byte
}

type governance struct {
	cert.Council
	Amendments int
	Locked     bool
	Authority  string
}

func standingOf(p rig.Program) standing {
	return rig.Decode[standing](p, "skipstone", "status", "--enc=json")
}

func serverDir(dir string, i int) string { return filepath.Join(dir, fmt.Sprint("server-", i)) }

// earlyCredential is a copy of a repo's, from before there was a policy or an amendment.
func earlyCredential(dir string, i int) string { return nodeDir(dir, i) + ".early.json" }

// A governor is the operator of the network that is being written.
type governor struct {
	mixed
	governedFacts
	// out is the fixture's folder.
	out string
}

func writeGoverned(t *testing.T, b rig.Build) string {
	g := &governor{out: t.TempDir()}
	g.Operator = b.Found(t, "--lifetime", lifetime.String(), "--epoch", lifetime.String())
	stopAuthority := g.Serve()
	g.found()
	g.govern()
	cluster := etcdtest.Start(t, 1)
	second := g.replicate(cluster)
	g.admit()
	stopSecond := g.fork(second)
	g.leavePending()

	g.Founder = standingOf(g.nodes[founder])
	for _, stop := range append(g.stops, stopAuthority, stopSecond) {
		stop(os.Interrupt) // at which a daemon saves its roster
	}
	g.Admin("backup", "--out", filepath.Join(g.out, "backup"))
	g.Reports, g.Time = reportsOf(g.Operator), time.Now().UTC()
	for i, server := range []rig.Operator{g.Operator, second} {
		g.Settings[i] = server.Admin("configure")
		rig.Check(t, os.CopyFS(serverDir(g.out, i), os.DirFS(server.Dir)))
	}
	saveEtcd(t, cluster, filepath.Join(g.out, "etcd.json"))
	rig.Contains(t, rig.Read(t, filepath.Join(g.out, "etcd.json")), "/head", "/base", "/log/", "/part/")
	for _, i := range []int{leaver, forker, declined} { // what matters of them is in others' files
		rig.Check(t, os.RemoveAll(nodeDir(g.out, i)))
	}
	writeJSON(t, filepath.Join(g.out, "facts.json"), g.governedFacts)
	return zipOf(t, g.out)
}

func (g *governor) newRepo(i int) rig.Program {
	p := g.Build.IPFS(g.T, nodeDir(g.out, i))
	p.Run("init", "--profile", "skipstone,test")
	return p
}

// found starts three members while the network is still public.
func (g *governor) found() {
	for i := range newcomer {
		p := g.newRepo(i)
		p.Run("skipstone", "join", g.Admin("invite", "--label", fmt.Sprint("node ", i), "--org", "Archive"))
		rig.Write(g.T, earlyCredential(g.out, i), rig.Read(g.T, ownFile(p.Repo, "credential.json")))
		g.nodes, g.stops = append(g.nodes, p), append(g.stops, p.ReadyDaemon())
		p.Await("it has checked in", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
	}
}

func (g *governor) awaitAmendment(number int, nodes ...int) {
	for _, i := range nodes {
		rig.Eventually(g.T, fmt.Sprint("a node has amendment ", number), func() bool { return standingOf(g.nodes[i]).Stewards.Amendments == number })
	}
}

// govern makes amendments 1 to 3, and a policy.
func (g *governor) govern() {
	g.Admin("configure", "--private")
	amend := []string{"amend"}
	for i, name := range []string{"Archive", "Library", "Museum"} {
		g.Stewards = append(g.Stewards, g.Run("steward", "init", "--key", stewardKey(g.out, i)))
		amend = append(amend, "--steward", name+"="+g.Stewards[i])
	}
	g.Admin(amend...)
	enact(g.Operator, g.out, g.Admin("rotate", "--stolen"))
	g.Stale = g.Admin("amend", "--lock")
	enact(g.Operator, g.out, g.Stale)
	g.awaitAmendment(3, founder, leaver, forker)
}

// replicate moves the state to etcd, once it is too large for one key, and returns a second server.
func (g *governor) replicate(cluster *etcdtest.Cluster) rig.Operator {
	long := strings.Repeat("long ", 39) + "text"
	for range 16 {
		g.Admin("invite", "--label", long, "--org", long, "--expires", lifetime.String())
	}
	g.Admin("replicate", "--etcd", cluster.Clients[0])
	return g.AddServer()
}

// apply has a repo ask to join, and returns the request for the stewards.
func (g *governor) apply(p rig.Program, invitation string) request {
	rig.Eventually(g.T, "it awaits the stewards", func() bool { // the server may be moving to etcd
		_, complaint, _ := p.Try("skipstone", "join", invitation)
		return strings.Contains(complaint, "awaits its stewards")
	})
	return pending(g.Operator, p.ID())
}

// admit has the stewards approve the newcomer and the rejoiner, and has the leaver go.
func (g *governor) admit() {
	g.Invitation = g.Admin("invite", "--uses", "4", "--label", "latecomer", "--org", "Library", "--expires", lifetime.String())
	p := g.newRepo(newcomer)
	enact(g.Operator, g.out, g.apply(p, g.Invitation).Request)
	p.Run("skipstone", "join", g.Invitation)
	g.nodes, g.stops = append(g.nodes, p), append(g.stops, p.ReadyDaemon())
	g.settle()

	client, invitation := g.newRepo(rejoiner), g.Admin("invite", "--client", "--expires", lifetime.String())
	enact(g.Operator, g.out, g.apply(client, invitation).Request)
	stop, _ := client.AnyDaemon("--offline") // which holds the repo, and takes no credential
	client.Run("skipstone", "join", invitation)
	stop(os.Interrupt)

	g.nodes[leaver].Run("skipstone", "leave")
	g.nodes[founder].Await("the roster lacks the leaver", func(s rig.Status) bool { return s.Listed == 3 })
}

// fork has copies of the authority and of the stewards make another amendment 4, which only the forker
// follows. The second server then takes the copy's address, so that the forker shows it the fork.
func (g *governor) fork(second rig.Operator) (stopSecond rig.Stop) {
	t, copies := g.T, g.T.TempDir()
	for i := range 2 {
		rig.Write(t, stewardKey(copies, i), rig.Read(t, stewardKey(g.out, i)))
	}
	other := rig.Operator{Program: g.Program, Dir: t.TempDir(), Port: second.Port}
	g.Admin("backup", "--out", filepath.Join(copies, "backup"))
	other.Admin("restore", "--complete", filepath.Join(copies, "backup"))
	other.Admin("configure", "--listen", other.Addr())
	enact(other, copies, other.Admin("amend", "--quorum", "3"))

	g.stops[forker](os.Interrupt)
	enact(g.Operator, g.out, g.Admin("amend", "--revoke", g.Build.NewRepo(t).ID()))
	g.awaitAmendment(4, founder, newcomer) // before the copy serves, and calls on them
	stopOther := other.Serve()
	g.nodes[forker].Run("skipstone", "join", other.Admin("invite"))
	stopOther(os.Interrupt)
	stopSecond = second.Serve()
	defer g.nodes[forker].Daemon()(os.Interrupt)
	rig.Eventually(t, "the founder and the authority have seen the fork", func() bool {
		return standingOf(g.nodes[founder]).Fork != nil && strings.Contains(g.Admin("status", "--json"), `"Fork"`)
	})
	return stopSecond
}

// leavePending leaves a newcomer and a rotation with one signature each, and declines one of each.
func (g *governor) leavePending() {
	text := g.apply(g.newRepo(applicant), g.Invitation).Request
	g.Admin("apply", sign(g.Program, stewardKey(g.out, 0), text))
	g.Approval = sign(g.Program, stewardKey(g.out, 1), text)
	g.Admin("decline", g.apply(g.newRepo(declined), g.Invitation).ID)

	g.Rival = g.Admin("amend", "--quorum", "3")
	g.Admin("decline", pending(g.Operator, "").ID)
	g.Rotation = g.Admin("rotate")
	g.Admin("apply", sign(g.Program, stewardKey(g.out, 0), g.Rotation))
}

// unpackGoverned returns a copy of the release's fixture.
func (r release) unpackGoverned(t *testing.T) (dir string, f governedFacts) {
	dir = t.TempDir()
	unzip(t, r.recorded(t, "governed.zip", func() string { return writeGoverned(t, r.build(t)) }), dir)
	return dir, readJSON[governedFacts](t, filepath.Join(dir, "facts.json"))
}
