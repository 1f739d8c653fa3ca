package sim_test

import (
	"testing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

func recordsAmong(attack adversary.Attack, old float64) sim.Records {
	cfg := sim.Config{Params: cert.DefaultParams(), Seed: 1, Attack: attack, Old: old}
	return sim.Records{Scenario: sim.Scenario{Config: cfg, Nodes: 300, Faulty: 0.5, Settled: true}, Count: 100}
}

func TestRecordsAreFoundWithHalfOfAllMembersFaulty(t *testing.T) {
	for _, clients := range []bool{false, true} {
		got := sim.Worst(func(attack adversary.Attack) sim.RecordStats {
			r := recordsAmong(attack, 0)
			r.Clients = clients
			return r.Run()
		})
		if got.Found < 1 || got.Lost > 0 || got.Acknowledged < 1 {
			t.Errorf("clients %v: %+v", clients, got)
		}
	}
}

// This also shows that the attack does harm, and that the experiment sees it.
func TestEveryUpgradeHelps(t *testing.T) {
	none, half := recordsAmong(adversary.Twin, 1).Run(), recordsAmong(adversary.Twin, 0.5).Run()
	if none.Found > 0.6 || none.Lost < 0.3 || half.Found <= none.Found || half.Lost >= none.Lost || half != recordsAmong(adversary.Twin, 0.5).Run() {
		t.Errorf("with none upgraded %+v, and with half %+v", none, half)
	}
}

func TestTheBaselineFindsRecordsUntilItIsAttacked(t *testing.T) {
	r := recordsAmong(adversary.Collude, 0)
	r.Faulty = 0
	calm := r.SKademlia()
	r.Faulty = 0.8
	if attacked := r.SKademlia(); calm.Found < 1 || attacked.Found > 0.99 {
		t.Errorf("calm %+v, attacked %+v", calm, attacked)
	}
}
