package sim

import (
	"time"
)

// partitionLength lets each side give up on the other and settle by itself.
const partitionLength = 3 * time.Minute

// HealStats say how tables return to their definition with no outside help.
type HealStats struct {
	// Healed says that every correct member's has, within ten minutes.
	Healed bool
	// Seconds is how long the last one took.
	Seconds float64
}

// Crash measures healing after a random share of the members crash at once, and
// so silently that only probes can tell.
func (s Scenario) Crash(share float64) HealStats {
	n := s.Build()
	for _, i := range n.draw(share) {
		n.Crash(n.Members[i])
	}
	return heal(n)
}

// Partition measures healing after a random share of the members has been cut off
// from the rest for three minutes.
func (s Scenario) Partition(share float64) HealStats {
	n := s.Build()
	for _, i := range n.draw(share) {
		n.Members[i].Side = 1
	}
	for passed := time.Duration(0); passed < partitionLength; passed += time.Second {
		n.Run(time.Second)
		s.Progress.Report("partitioned", int(passed.Seconds())+1, int(partitionLength.Seconds()))
	}
	for _, m := range n.Members {
		m.Side = 0
	}
	return heal(n)
}

func heal(n *Network) HealStats {
	took, healed := n.Settle(settleLimit)
	return HealStats{healed, took.Seconds()}
}
