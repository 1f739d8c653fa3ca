package sim_test

import (
	"math"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func settled(k int, faulty float64, attack adversary.Attack) sim.Scenario {
	return sim.Scenario{Config: sim.Config{Params: cert.Params{K: k, Alphabet: 2}, Seed: 1, Attack: attack}, Nodes: 1000, Faulty: faulty, Settled: true}
}

func TestCostsAreThoseOfAnIdealNetwork(t *testing.T) {
	for k, ideal := range map[int]sim.LookupStats{4: {Hops: 2.5, Messages: 39, Table: 63}, 6: {Hops: 2.2, Messages: 77, Table: 91}} {
		s := settled(k, 0, adversary.Drop)
		s.NoDetours = true
		got := must(s.Lookups(1000))
		if got.Answered != 1 || got.Hops > 1.1*ideal.Hops || got.Messages > 1.1*ideal.Messages || got.Table > 1.1*ideal.Table {
			t.Errorf("k=%d: got %+v, and the ideal is %+v", k, got, ideal)
		}
	}
}

func TestDeliveryIsAboveThePapersBound(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Drop, adversary.Stall, adversary.Collude, adversary.Lie, adversary.Mixed} {
		for k, f := range map[int]float64{2: 0.1, 4: 0.3, 6: 0.5} {
			s := settled(k, f, attack)
			s.NoDetours = true
			got := must(s.Lookups(400))
			if bound := math.Pow(1-math.Pow(f, float64(k)), got.Levels); got.Success < bound {
				t.Errorf("%s, k=%d, f=%v: delivered %v, and the bound is %v", attack, k, f, got.Success, bound)
			}
		}
	}
}

func TestDeliveryAndJoinCostAmongColluders(t *testing.T) {
	s := settled(4, 0.3, adversary.Collude)
	s.Settled = false
	if got := must(s.Lookups(4000)); got.Success < 0.998 || got.JoinMessages > 300 || got.JoinMessages < 2*got.Table {
		t.Errorf("got %+v", got)
	}
}

func TestMulticast(t *testing.T) {
	if got := must(settled(6, 0, adversary.Drop).Multicasts(40, 200)); got.Success != 1 || got.Messages > 1.3*6 || got.Duplicates+got.Outside > 0 {
		t.Errorf("with no faults: %+v", got)
	}
	if got := must(settled(6, 0.3, adversary.Mixed).Multicasts(80, 200)); got.Success < 0.995 || got.Duplicates+got.Outside > 0 {
		t.Errorf("at f=0.3: %+v", got)
	}
}

func TestOneSeedGivesOneResultUnderLossAndChurn(t *testing.T) {
	s := settled(4, 0.2, adversary.Mixed)
	s.Nodes, s.Settled, s.Loss, s.Churn = 120, false, 0.02, 0.2
	first, second := must(s.Lookups(1000)), must(s.Lookups(1000))
	s.Seed++
	if other := must(s.Lookups(1000)); first != second || first == other || first.Success < 0.98 {
		t.Errorf("%+v\n%+v\n%+v", first, second, other)
	}
}

func TestBaselinesWorkUntilTheyAreAttacked(t *testing.T) {
	sound := settled(6, 0, adversary.Drop)
	if a, b := sound.SKademliaLookups(200), sound.SkipGraphLookups(200); a.Success != 1 || b.Success != 1 || a.Hops > 3 || b.Hops > 10 {
		t.Errorf("with no faults: %+v and %+v", a, b)
	}
	dropped, misled := settled(6, 0.6, adversary.Drop).SKademliaLookups(400), settled(6, 0.6, adversary.Collude).SKademliaLookups(400)
	if dropped.Success < 0.99 || misled.Success >= dropped.Success {
		t.Errorf("S/Kademlia: %v against droppers, %v against colluders", dropped.Success, misled.Success)
	}
	if got := settled(6, 0.3, adversary.Drop).SkipGraphLookups(400); got.Success > 0.4 || got.Success == 0 {
		t.Errorf("a plain skip graph at f=0.3: %+v", got)
	}
}
