package compat

import (
	"os"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// The latest release's network is upgraded, its authority first. Before and after, all
// owners and relays are of one version and the clients of the other, so that no luck in the
// paths can hide a break.
func TestWire(t *testing.T) {
	t.Parallel()
	old := latest(t).build(t)
	n := &mixed{Operator: old.Found(t, "--delivery-interval", "1s")}
	stopAuthority := n.Serve()
	for range 3 {
		p, stop := n.NewNode()
		n.nodes, n.stops = append(n.nodes, p), append(n.stops, stop)
	}
	n.settle()
	n.serveClientsOf(tree)

	stopAuthority(os.Interrupt)
	n.Build = tree
	n.Serve()
	n.upgrade(1)
	n.share(n.nodes[0], n.nodes[1])
	n.share(n.nodes[1], n.nodes[0])
	n.upgrade(0)
	n.upgrade(2)
	n.serveClientsOf(old)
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

// serveClientsOf has clients of a build swap files with a member, and read through circuits.
func (n *mixed) serveClientsOf(b rig.Build) {
	client := b.NewRepo(n.T)
	client.Run("skipstone", "join", n.Admin("invite", "--client"))
	defer client.ReadyDaemon()(os.Interrupt)
	n.share(client, n.nodes[0])
	n.share(n.nodes[0], client)
	// No member has this file yet, so the last relay fetches it from the other version.
	n.share(client, n.anonymousClient(b))
}

// share has one daemon publish a new file under its name, and another read it.
func (n *mixed) share(from, to rig.Program) {
	n.T.Helper()
	n.rounds++
	data := rig.Noise(byte(n.rounds), 1<<20)
	root := from.Given(data).Run("add", "-Q")
	from.Announced()
	from.Run("name", "publish", root)
	rig.Equal(n.T, "the name", to.Run("name", "resolve", "--nocache", from.ID()), "/ipfs/"+root)
	rig.Equal(n.T, "the file", to.Raw("cat", root) == data, true)
}
