package compat

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// The latest release's network is upgraded, its authority first. Before and after, all
// owners and relays are of one version and the clients of the other, so that no luck in the
// paths can hide a break. The versions share names, addresses and transfers, but no announcements.
func TestWire(t *testing.T) {
	t.Parallel()
	old := latest(t).build(t)
	n := &mixed{Operator: old.Found(t, "--delivery-interval", "1s")}
	stopAuthority := n.Serve()
	for range 3 {
		p := n.broadcasting(old)
		n.nodes, n.stops = append(n.nodes, p), append(n.stops, p.ReadyDaemon())
	}
	n.settle()
	early := n.publish(n.nodes[1])
	n.serveClientsOf(tree, func(client rig.Program) {
		client.Fails("no answer", "routing", "findprovs", early.root)
		client.Given("refused").Fails("need an upgrade", "add", "--fast-provide-wait")
		rig.Equal(t, "the blocks that count as announced", client.Status().Announced, 0)
		awaitTooOld(client, n.nodes...)
	})

	stopAuthority(os.Interrupt)
	n.Build = tree
	n.Serve()
	n.awaitNoCatalogues(n.nodes...)
	n.upgrade(1)
	n.share(n.nodes[0], n.nodes[1])
	n.share(n.nodes[1], n.nodes[0])
	awaitTooOld(n.nodes[1], n.nodes[0], n.nodes[2])
	rig.Equal(t, "the blocks that count as announced", n.nodes[1].Status().Announced, 0)
	n.awaitNoCatalogues(n.nodes[0], n.nodes[2])

	n.upgrade(0)
	n.upgrade(2)
	n.awaitNoCatalogues()
	rig.Eventually(t, "a file from before the upgrade is found again", func() bool {
		found, _, _ := n.nodes[2].Try("routing", "findprovs", early.root)
		return strings.Contains(found, n.nodes[1].ID())
	})
	awaitTooOld(n.nodes[1])
	n.serveClientsOf(old, func(client rig.Program) {
		// It takes any reply for the word that there is none, so only the authority's status tells why.
		rig.Equal(t, "the providers that an old reader finds", client.Run("routing", "findprovs", early.root), "")
		client.Given("refused").Fails("no owner has stored", "add", "--fast-provide-wait")
		n.awaitNoCatalogues(client)
	})
}

// awaitTooOld waits until a node's status names just these, and says what to do.
func awaitTooOld(p rig.Program, old ...rig.Program) {
	p.T.Helper()
	p.Await("its status names the nodes that are too old", func(s rig.Status) bool { return names(s.Problems, "too old to hold", old) })
}

// awaitNoCatalogues is awaitTooOld for the authority.
func (n *mixed) awaitNoCatalogues(old ...rig.Program) {
	n.T.Helper()
	rig.Eventually(n.T, "the authority names the nodes that are too old", func() bool {
		status := rig.Decode[struct{ Problems []string }](n.Program, "authority", "status", "--json", "--dir", n.Dir)
		return names(status.Problems, "too old to take announcements", old)
	})
}

// names reports whether the problem that has some words names just these nodes. For none there must be no such problem.
func names(problems []string, words string, nodes []rig.Program) bool {
	i := slices.IndexFunc(problems, func(problem string) bool { return strings.Contains(problem, words) })
	if i < 0 {
		return len(nodes) == 0
	}
	missing := slices.ContainsFunc(nodes, func(p rig.Program) bool { return !strings.Contains(problems[i], p.ID()) })
	return !missing && strings.Count(problems[i], "12D3Koo") == len(nodes) && strings.Contains(problems[i], "upgrade")
}

// tooOld is a release whose nodes the authority no longer serves.
const tooOld release = "edbd4f4eb1e0c46c8eb0e6cc8af1c356344c8e2d"

func TestANodeThatIsTooOld(t *testing.T) {
	t.Parallel()
	old := tooOld.build(t)
	o := old.Found(t)
	stopAuthority := o.Serve()
	member := old.NewRepo(t)
	member.Run("skipstone", "join", o.Admin("invite"))
	stopAuthority(os.Interrupt)
	o.Build = tree
	o.Serve()

	newcomer := old.NewRepo(t)
	_, complaint, err := newcomer.Try("skipstone", "join", o.Admin("invite"))
	rig.Equal(t, "its join fails", err != nil, true)
	t.Log("it is told:", complaint)
	rig.Equal(t, "it is a member", strings.Contains(o.Admin("members"), newcomer.ID()), false)

	member.AnyDaemon()
	rig.Eventually(t, "the authority names the member as too old", func() bool {
		status := o.Admin("status")
		return strings.Contains(status, "too old") && strings.Contains(status, member.ID())
	})
}

// serveClientsOf has clients of a build swap files with a member, and read through circuits. It
// calls check with the one that is not anonymous.
func (n *mixed) serveClientsOf(b rig.Build, check func(client rig.Program)) {
	client := n.broadcasting(b, "--client")
	defer client.ReadyDaemon()(os.Interrupt)
	check(client)
	n.share(client, n.nodes[0])
	n.share(n.nodes[0], client)
	// The last relay finds the provider, as both are of one version.
	f := n.publish(n.nodes[0])
	n.nodes[0].Announced()
	anonymous := n.anonymousClient(b)
	n.read(anonymous, n.nodes[0], f)
	// An earlier authority does not note that they take announcements, so its successor would name them too.
	n.Admin("revoke", client.ID())
	n.Admin("revoke", anonymous.ID())
}

// broadcasting returns a repo that has joined and, as by default, asks the peers that it is connected to.
func (n *mixed) broadcasting(b rig.Build, terms ...string) rig.Program {
	p := b.IPFS(n.T, n.T.TempDir())
	p.Run("init", "--profile", "skipstone,test")
	p.Run("skipstone", "join", n.Admin(append([]string{"invite"}, terms...)...))
	return p
}

type file struct{ root, data string }

// publish has a daemon put a new file under its name.
func (n *mixed) publish(from rig.Program) file {
	n.T.Helper()
	n.rounds++
	data := rig.Noise(byte(n.rounds), 1<<20)
	root := from.Given(data).Run("add", "-Q")
	from.Run("name", "publish", root)
	return file{root, data}
}

func (n *mixed) read(reader, from rig.Program, f file) {
	n.T.Helper()
	rig.Equal(n.T, "the name", reader.Run("name", "resolve", "--nocache", from.ID()), "/ipfs/"+f.root)
	rig.Equal(n.T, "the file", reader.Raw("cat", f.root) == f.data, true)
}

// share has a daemon of one version publish a file, and one of the other read it. That finds
// no provider, so it takes a connection and the broadcast.
func (n *mixed) share(from, to rig.Program) {
	n.T.Helper()
	f := n.publish(from)
	addrs := strings.Fields(to.Run("routing", "findpeer", from.ID()))
	rig.Equal(n.T, "it has found an address", len(addrs) > 0, true)
	to.Run("swarm", "connect", addrs[0]+"/p2p/"+from.ID())
	n.read(to, from, f)
}
