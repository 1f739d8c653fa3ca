package sim_test

import (
	"math"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestVerificationKeepsBothEndsNearChance(t *testing.T) {
	const f = 0.2
	scenario := sim.Scenario{Config: sim.Config{Params: cert.DefaultParams(), Seed: 1}, Nodes: 500, Faulty: f}
	if s := (sim.Circuits{Scenario: scenario, Clients: 500, PerClient: 200}).Run(); s.BothEnds > 1.25*f*f || s.Unverified < 2*f*f ||
		s.Worst > 2*f*f || s.Stalling > s.Worst || s.Stalling < 1.5*f*f {
		t.Errorf("%+v", s)
	}
}

func TestSelfRegistrationIsOverrunWhereSRJEHolds(t *testing.T) {
	srje, sr := sim.DefaultAdmission(), sim.DefaultAdmission()
	sr.Evaluate, sr.Proofs = false, false
	if held, plain := srje.Runs(4, nil), sr.Runs(4, nil); held.Success < 1 || plain.Success > 0.25 {
		t.Errorf("SRJE %+v, SR %+v", held, plain)
	}
}

func TestSymphonyMatchesThePaperAndOnlyChordIsCaptured(t *testing.T) {
	run := func(overlay string, links int) sim.MultipathStats {
		return sim.Multipath{Seed: 1, Overlay: overlay, Nodes: 1000, Links: links, Params: cert.DefaultParams(), Shares: 10, Trials: 500}.Run(nil)
	}
	for links, published := range map[int]float64{5: 0.8031, 10: 0.7614, 20: 0.7327, 40: 0.7009} {
		if got := run("symphony", links).NeighbourLink; math.Abs(got-published) > 0.04 {
			t.Errorf("%d links: %.3f, and the paper has %.3f", links, got, published)
		}
	}
	if chord, ours := run("chord", 1).Captured, run("byzskip", 1).Captured; chord != 1 || ours > 0.1 {
		t.Errorf("pollution takes %.2f of Chord's links, and %.2f of ours", chord, ours)
	}
}
