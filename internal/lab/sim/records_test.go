package sim_test

import (
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func recordsAmong(attack adversary.Attack) sim.Records {
	cfg := sim.Config{Params: cert.DefaultParams(), Seed: 1, Attack: attack}
	return sim.Records{Scenario: sim.Scenario{Config: cfg, Nodes: 300, Faulty: 0.5, Settled: true}, Count: 100}
}

func TestRecordsAreFoundWithHalfOfAllMembersFaulty(t *testing.T) {
	for _, clients := range []bool{false, true} {
		got := sim.Worst(func(attack adversary.Attack) sim.RecordStats {
			r := recordsAmong(attack)
			r.Clients, r.Count = clients, 60
			return r.Run()
		})
		if got.Found < 1 || got.Lost > 0 || got.Acknowledged < 1 || got.Withdrawn == 0 {
			t.Errorf("clients %v: %+v", clients, got)
		}
		// The quick search is the control: it shows that ended runs do reach readers.
		if got.StillServed > 0 || got.StillNamed > 0 || got.StillTried == 0 {
			t.Errorf("clients %v: %+v", clients, got)
		}
	}
}

// Naive owners withstand mere collusion, so it is the twins that do the harm.
func TestTwinsEraseNamesAtNaiveOwners(t *testing.T) {
	colluded, twinned := recordsAmong(adversary.Collude).RunWithNaiveOwners(), recordsAmong(adversary.Twin).RunWithNaiveOwners()
	if colluded.Found < 1 || twinned.Found > 0.6 {
		t.Errorf("against collusion %+v, and against twins %+v", colluded, twinned)
	}
}

func fewRecordsAmong(attack adversary.Attack) sim.Records {
	r := recordsAmong(attack)
	r.Nodes, r.Count = 100, 20
	return r
}

// Forgetful owners withstand mere collusion, so it is the replays that do the harm.
func TestReplaysBringWithdrawnBlocksBackAtForgetfulOwners(t *testing.T) {
	colluded := fewRecordsAmong(adversary.Collude).RunWithForgetfulOwners()
	replayed := fewRecordsAmong(adversary.Replay).RunWithForgetfulOwners()
	if colluded.Withdrawn == 0 || colluded.StillServed > 0 || colluded.StillNamed > 0 || replayed.StillServed < 0.3 {
		t.Errorf("against collusion %+v, and against replays %+v", colluded, replayed)
	}
}

func TestSplicesEndOthersBlocksAmongCredulousMembers(t *testing.T) {
	colluded := fewRecordsAmong(adversary.Collude).RunWithCredulousMembers()
	spliced := fewRecordsAmong(adversary.Splice).RunWithCredulousMembers()
	if colluded.Found < 1 || spliced.Found > 0.8 {
		t.Errorf("against collusion %+v, and against splices %+v", colluded, spliced)
	}
}

func TestCataloguesOutlastChurnAndTheirTrialsRepeatThemselves(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Replay, adversary.Splice} {
		r := fewRecordsAmong(attack)
		r.Nodes, r.Faulty, r.Settled, r.Churn = 60, 0.3, false, 0.1
		got := r.Run()
		if got.Found < 1 || got.Lost > 0 || got.StillServed > 0 || got.StillNamed > 0 || got != r.Run() {
			t.Errorf("%+v", got)
		}
	}
}

func TestTheExperimentSeesLostRecordsAndRepeatsItself(t *testing.T) {
	r := recordsAmong(adversary.Twin)
	r.Faulty = 0.95
	if got := r.Run(); got.Found > 0.9 || got.Lost < 0.05 || got != r.Run() {
		t.Errorf("among few correct members: %+v", got)
	}
}

func TestTheBaselineFindsRecordsUntilItIsAttacked(t *testing.T) {
	r := recordsAmong(adversary.Collude)
	r.Faulty = 0
	calm := r.SKademlia()
	r.Faulty = 0.8
	if attacked := r.SKademlia(); calm.Found < 1 || attacked.Found > 0.99 {
		t.Errorf("calm %+v, attacked %+v", calm, attacked)
	}
}
