// Package oneway is the clockwise, anticlockwise and probabilistic routing of
// Takano, Isozaki and Shinoda. It has no I/O: live members and the simulator both
// route by it.
//
// A message never passes its target, so the clockwise and anticlockwise ways
// between two members have no relay in common.
package oneway

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// greed is the paper's P: the chance that a hop takes the best link that is left.
// The paper gives no value. This one reproduces its first table.
const greed = 0.5

// Toward returns the links that lead from self towards target without passing it,
// best first.
func Toward[L any, K cmp.Ordered](links []L, key func(L) K, self, target K, anticlockwise bool) []L {
	// order compares two keys as they are met from self on.
	order := func(a, b K) int {
		sign, aWraps, bWraps := 1, a < self, b < self
		if anticlockwise {
			sign, aWraps, bWraps = -1, a > self, b > self
		}
		switch {
		case aWraps == bWraps:
			return sign * cmp.Compare(a, b)
		case aWraps:
			return 1
		}
		return -1
	}
	toward := slices.DeleteFunc(slices.Clone(links), func(l L) bool { return key(l) == self || order(key(l), target) > 0 })
	slices.SortFunc(toward, func(a, b L) int { return order(key(b), key(a)) })
	return slices.CompactFunc(toward, func(a, b L) bool { return key(a) == key(b) })
}

// Draw takes one link out of those that [Toward] returned, of which there must be
// some: the best with probability P, or else the next best, and so on round.
func Draw[L any](random *rand.Rand, links []L) (link L, rest []L) {
	i := 0
	for random.Float64() >= greed {
		i = (i + 1) % len(links)
	}
	return links[i], slices.Delete(slices.Clone(links), i, i+1)
}

// First returns the first links of n paths: all different, as far as there are enough.
func First[L any](random *rand.Rand, links []L, n int) []L {
	var first, rest []L
	for len(first) < n && len(links) > 0 {
		if len(rest) == 0 {
			rest = links
		}
		var link L
		link, rest = Draw(random, rest)
		first = append(first, link)
	}
	return first
}
