package compat

import (
	"net/http"
	"os"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A mixed network has only Kubo daemons.
type mixed struct {
	rig.Operator
	nodes   []rig.Program
	stops   []rig.Stop
	browser [2]*http.Client
	rounds  int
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

// restart runs a member's repo with another build.
func (n *mixed) restart(i int, b rig.Build) rig.Status {
	n.stops[i](os.Interrupt)
	n.nodes[i].Build = b
	n.stops[i] = n.nodes[i].Daemon()
	return n.nodes[i].Status()
}

func (n *mixed) upgrade(i int) {
	key := n.nodes[i].Status().Key
	rig.Equal(n.T, "the key after the upgrade", n.restart(i, tree).Key, key)
	n.settle()
}
