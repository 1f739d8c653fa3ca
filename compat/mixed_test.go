package compat

import (
	"os"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A mixed network has only Kubo daemons.
type mixed struct {
	rig.Operator
	nodes  []rig.Program
	stops  []rig.Stop
	rounds int
}

func (n *mixed) settle() {
	for _, p := range n.nodes {
		p.Await("each member has all others in its table", func(s rig.Status) bool { return s.Ready && s.Neighbours == len(n.nodes)-1 })
	}
}

func (n *mixed) anonymousClient(b rig.Build) rig.Program {
	p := b.NewRepo(n.T)
	p.Set("Anonymous", "true")
	p.Run("skipstone", "join", n.Admin("invite", "--client"))
	p.ReadyDaemon()
	return p
}

// upgrade runs a member's repo with the tree's build.
func (n *mixed) upgrade(i int) {
	key := n.nodes[i].Status().Key
	n.stops[i](os.Interrupt)
	n.nodes[i].Build = tree
	n.stops[i] = n.nodes[i].Daemon()
	rig.Equal(n.T, "the key after the upgrade", n.nodes[i].Status().Key, key)
	n.settle()
}
