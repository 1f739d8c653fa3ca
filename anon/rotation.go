package anon

import (
	"cmp"

	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

// This file follows the authority to a new key.

// rekey drops the keys and tokens of an earlier authority, and reports whether its key was
// stolen. The thief could then open onions, and choose our guards by revoking the others.
func (n *Node) rekey() (stolen bool) {
	charter := n.view.Charter()
	last := cmp.Or(n.view.State.Read().Authority, charter.Network)
	if last == charter.Authority() {
		return false
	}
	stolen = !charter.Trusts(last)
	n.view.State.UpdateOrLog(func(v *state.Saved) {
		v.Rekey(charter.Authority())
		if stolen {
			v.Memory = pathing.Memory{}
		}
	})
	return stolen
}

// followAmendments is called at each change of what has been signed.
func (n *Node) followAmendments(before, after *trust.State) {
	if after.Charter() == before.Charter() {
		return
	}
	if n.rekey() {
		n.circuits.StartOver()
	}
	n.relay.Standing.Review()
}
