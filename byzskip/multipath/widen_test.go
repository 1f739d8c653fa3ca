package multipath

import "testing"

func TestThePathsAloneNeverCarryEnoughOfWidenedTerms(t *testing.T) {
	for shares := 2; shares <= maxShares; shares++ {
		for threshold := 2; threshold <= shares; threshold++ {
			if rest := shares - indispensable(shares, threshold); rest != threshold-1 {
				t.Errorf("%d of %d: an answer sends %d by the paths", threshold, shares, rest)
			}
			wider, direct := widen(Terms{Shares: shares, Threshold: threshold})
			if wider.Shares > maxShares || wider.Threshold > wider.Shares || wider.Shares-direct >= wider.Threshold || wider.Threshold-direct < min(threshold, maxShares-1) {
				t.Errorf("%d of %d become %+v, with %d sent directly", threshold, shares, wider, direct)
			}
		}
	}
}
