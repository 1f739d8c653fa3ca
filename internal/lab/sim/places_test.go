package sim_test

import (
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestComingAndGoingCapturesNoRecord(t *testing.T) {
	p := sim.Places{Params: cert.DefaultParams(), Seed: 1, Nodes: 60, Faulty: 0.3, Churn: 0.01, Days: 60, Runs: 100}
	if got := p.Run(); got.Captured > 0 || got.Mean > 9 || got != p.Run() {
		t.Errorf("with heirs: %+v", got)
	}
	p.Redraw, p.Runs = true, 5
	if got := p.Run(); got.Captured < p.Runs {
		t.Errorf("if every newcomer draws: %+v", got)
	}
}

func TestChosenRecordsAreLostOnlyIfEveryNewcomerDraws(t *testing.T) {
	r := recordsAmong(adversary.Grind)
	r.Nodes, r.Faulty, r.Count = 150, 0.3, 150
	if got := r.Run(); got.Found < 1 || got.Lost > 0 || got.Count != 4 {
		t.Errorf("with heirs: %+v", got)
	}
	if got := r.WithRedraws().Run(); got.Found > 0 {
		t.Errorf("if every newcomer draws: %+v", got)
	}
}
