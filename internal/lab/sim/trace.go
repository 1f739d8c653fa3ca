package sim

import (
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// A Hop is one message of a traced lookup.
type Hop struct {
	From, To *Member
	// Level is that of the window that To is in.
	Level int
}

// Trace returns the messages of a lookup across a settled network that meets a
// faulty member in every window, if one of the first few hundred does.
func (s Scenario) Trace() (origin, target *Member, hops []Hop) {
	s.Settled, s.NoDetours = true, true
	n := s.Build()
	n.OnSend = func(from, to *Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok {
			hops = append(hops, Hop{from, to, f.Level})
		}
	}
	for range 300 {
		origin, target = pickPair(n, n.Correct())
		hops = nil
		if _, err := n.Start(origin, core.Request{Kind: core.Query, Target: target.Key}); err != nil {
			break
		}
		n.Run(requestLimit)
		levels, attacked := map[int]bool{}, map[int]bool{}
		for _, h := range hops {
			levels[h.Level] = true
			if h.To.Faulty() {
				attacked[h.Level] = true
			}
		}
		if len(levels) == 3 && len(attacked) == 3 && slices.ContainsFunc(hops, func(h Hop) bool { return h.To == target }) {
			break
		}
	}
	return origin, target, hops
}
