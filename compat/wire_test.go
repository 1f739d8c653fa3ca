package compat

import (
	"os"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A release's network is upgraded in the order of docs/operating.md. Before and after, all
// owners and relays are of one version and the clients of the other, so that no luck in the
// paths can hide a break.
func TestWire(t *testing.T) {
	t.Parallel()
	eachAfterTheFirst(t, func(t *testing.T, r release) {
		old := r.build(t)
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
