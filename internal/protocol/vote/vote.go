// Package vote is the weighted vote of Self-Registration with Judgement Evaluation
// (SRJE), by Mashimo, Shinzaki, Ueda and Shigeno. It has no I/O: live members and
// the simulator both count with it.
package vote

import "slices"

const (
	// ownWeight is fixed, and higher than anyone else's, which starts at 1.
	ownWeight = 2

	// penalty multiplies the weight of a member each time that it dissents.
	penalty = 0.5
)

// Evaluations is one member's opinion of the others. It holds only those whose
// weight has fallen, and no weight ever rises. A nil table weighs all alike and
// learns nothing, which is plain Self-Registration.
type Evaluations[ID comparable] map[ID]float64

func (e Evaluations[ID]) weight(self, id ID) float64 {
	if w, fallen := e[id]; fallen {
		return w
	} else if e != nil && id == self {
		return ownWeight
	}
	return 1
}

// Decide weighs the votes of a panel as self sees it, and lowers the weight of
// those who voted against the result. A member with no vote counts against, or a
// newcomer could choose its judges, but is not marked down: the newcomer may have
// kept away from it.
//
// If self has seen proof that the address is full, it refuses whatever the weights.
// The paper has no such thing. Without it, one address whose registrars are mostly
// liars has no limit, and its nodes then capture the next panel.
func (e Evaluations[ID]) Decide(self ID, panel []ID, votes map[ID]bool, full bool) bool {
	var sum float64
	for _, id := range panel {
		if votes[id] {
			sum += e.weight(self, id)
		} else {
			sum -= e.weight(self, id)
		}
	}
	admit := sum > 0 && !full
	// A refusal for want of votes says nothing against those in favour.
	if e == nil || !admit && !full && 2*len(votes) <= len(panel) {
		return admit
	}
	for _, id := range panel {
		if aye, voted := votes[id]; voted && aye != admit && id != self {
			e[id] = e.weight(self, id) * penalty
		}
	}
	return admit
}

// Seat adds the registrar of one seat to a panel, given the owners of the seat's
// key in ring order: the nearest to the key that does not sit already, if any.
func Seat[ID comparable](panel, owners []ID) []ID {
	after := len(owners) / 2
	for step := range 2 * len(owners) {
		i := after - 1 - step/2
		if step%2 == 1 {
			i = after + step/2
		}
		if i >= 0 && i < len(owners) && !slices.Contains(panel, owners[i]) {
			return append(panel, owners[i])
		}
	}
	return panel
}
