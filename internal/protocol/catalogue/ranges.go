package catalogue

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// maxRanges is how many ranges one field of a message may have. A duty has four at most.
const maxRanges = 16

var errRanges = errors.New("its ranges are too many, or out of order")

// A Range is the positions from First to Last, both included. It does not wrap.
type Range struct{ First, Last uint64 }

// Ranges are a set of positions: in order, apart from each other, and immutable.
type Ranges []Range

var everywhere = Ranges{{0, math.MaxUint64}}

// Everywhere returns all positions.
func Everywhere() Ranges { return everywhere }

// arc returns the positions from first clockwise to last.
func arc(first, last uint64) Ranges {
	if first <= last {
		return Ranges{{first, last}}
	}
	return joined(Ranges{{0, last}, {first, math.MaxUint64}})
}

// joined makes a set of ranges in any order, in place.
func joined(ranges Ranges) Ranges {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	set := ranges[:0]
	for _, r := range ranges {
		last := len(set) - 1
		if last >= 0 && (r.First <= set[last].Last || r.First == set[last].Last+1) {
			set[last].Last = max(set[last].Last, r.Last)
		} else {
			set = append(set, r)
		}
	}
	return set
}

// Union returns the positions that are in either.
func (a Ranges) Union(b Ranges) Ranges { return joined(slices.Concat(a, b)) }

// Minus returns the positions of a that are not in b.
func (a Ranges) Minus(b Ranges) Ranges { return a.intersect(b.others()) }

func (a Ranges) intersect(b Ranges) (both Ranges) {
	for len(a) > 0 && len(b) > 0 {
		r := Range{max(a[0].First, b[0].First), min(a[0].Last, b[0].Last)}
		if r.First <= r.Last {
			both = append(both, r)
		}
		if a[0].Last < b[0].Last {
			a = a[1:]
		} else {
			b = b[1:]
		}
	}
	return both
}

func (a Ranges) others() (rest Ranges) {
	var next uint64
	for _, r := range a {
		if r.First > next {
			rest = append(rest, Range{next, r.First - 1})
		}
		if r.Last == math.MaxUint64 {
			return rest
		}
		next = r.Last + 1
	}
	return append(rest, Range{next, math.MaxUint64})
}

func (a Ranges) includes(b Ranges) bool { return len(b.Minus(a)) == 0 }

func (a Ranges) meets(r Range) bool {
	i, _ := slices.BinarySearchFunc(a, r.First, func(have Range, first uint64) int { return cmp.Compare(have.Last, first) })
	return i < len(a) && a[i].First <= r.Last
}

func (a Ranges) has(position uint64) bool { return a.meets(Range{position, position}) }

// share returns how much of the ring they are, from 0 to 1.
func (a Ranges) share() (share float64) {
	for _, r := range a {
		share += float64(r.Last-r.First) / math.MaxUint64
	}
	return share
}

// onRing returns where the blocks at these positions lie, at all places.
func (a Ranges) onRing() Ranges { return a.turned(func(p records.Place) uint64 { return p.Offset() }) }

// offRing returns the positions of the blocks that lie on this part of the ring, at any place.
func (a Ranges) offRing() Ranges {
	return a.turned(func(p records.Place) uint64 { return -p.Offset() })
}

func (a Ranges) turned(by func(records.Place) uint64) (all Ranges) {
	for p := range records.Places {
		for _, r := range a {
			all = append(all, arc(r.First+by(p), r.Last+by(p))...)
		}
	}
	return joined(all)
}

// coarse returns at most maxRanges ranges that include these.
func (a Ranges) coarse() Ranges {
	if len(a) <= maxRanges {
		return a
	}
	return append(a[:maxRanges-1:maxRanges-1], Range{a[maxRanges-1].First, a[len(a)-1].Last})
}

// Flat returns the ranges as a message has them.
func (a Ranges) Flat() (flat []uint64) {
	for _, r := range a {
		flat = append(flat, r.First, r.Last)
	}
	return flat
}

// unflat is the inverse of Flat, for what we have stored.
func unflat(flat []uint64) (a Ranges) {
	for i := 1; i < len(flat); i += 2 {
		a = append(a, Range{flat[i-1], flat[i]})
	}
	return a
}

// parseRanges is unflat for what another has sent.
func parseRanges(flat []uint64) (Ranges, error) {
	if len(flat)%2 != 0 || len(flat) > 2*maxRanges || !slices.IsSorted(flat) {
		return nil, errRanges
	}
	return joined(unflat(flat)), nil
}
