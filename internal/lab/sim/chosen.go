package sim

import (
	"math/rand/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// networkCost is about what it costs to build a settled network, in records put and read.
const networkCost = 50

// measureChosen has the attackers choose as many records as they could own whole, and come and go for a day to
// get near them. Only those records are put and read. They are few, so with settled tables, which are cheap,
// that is repeated in further networks.
func (r Records) measureChosen(owners conduct, sum *RecordStats) {
	random := rand.New(rand.NewPCG(r.Seed, 1))
	chosen := max(1, min(r.Count, int(r.Faulty*float64(r.Nodes))/(int(records.Places)*r.Params.K)))
	networks := 1
	if r.Settled {
		networks = max(1, r.Count/(chosen+networkCost))
	}
	r.Count = chosen
	for range networks {
		var keys []cert.Key
		r.chosen = nil
		for i := range r.Count {
			seed := randomKey(random)
			r.chosen = append(r.chosen, seed)
			keys = append(keys, keyOf(i, seed))
		}
		l := newLottery(r.Params, random, r.Nodes, r.Faulty, r.redraw)
		for round := 0; round < roundsADay && l.grind(keys...); round++ {
		}
		r.measure(r.buildFrom(l), owners, sum)
		r.Seed = random.Uint64()
	}
}

// buildFrom is [Scenario.Build] for the members of a lottery.
func (s Scenario) buildFrom(l *lottery) *Network {
	n := New(s.Config)
	n.assigned = 1 << (len(l.assigned) - 1) // later newcomers get the next group's slots
	var faulty []int
	for i, at := range n.Rand.Perm(len(l.ring)) {
		h := l.ring[at]
		n.Certify(h.Slot).Vector = h.Vector
		if h.faulty {
			faulty = append(faulty, i)
		}
	}
	s.start(n, faulty)
	return n
}
