package vote

import "testing"

func TestDissentersLoseTheirMajority(t *testing.T) {
	e, panel := Evaluations[int]{}, []int{0, 1, 2, 3, 4, 5, 6}
	for liar := 3; liar < 7; liar += 2 { // outvoted in pairs, twice each
		for range 2 {
			e.Decide(0, panel, map[int]bool{0: false, 1: false, 2: false, liar: true, liar + 1: true}, false)
		}
	}
	together := map[int]bool{0: false, 1: false, 2: false, 3: true, 4: true, 5: true, 6: true}
	if plain := Evaluations[int](nil); !plain.Decide(0, panel, together, false) || e.Decide(0, panel, together, false) {
		t.Errorf("four liars of seven must win a plain vote, and lose by %v", e)
	}
}

func TestAbsenceCountsAgainstAndCostsNothing(t *testing.T) {
	e := Evaluations[int]{}
	if e.Decide(0, []int{1, 2, 3, 4, 5}, map[int]bool{1: true, 2: true}, false) || len(e) > 0 {
		t.Errorf("a newcomer chose its judges, or had others marked down: %v", e)
	}
}
