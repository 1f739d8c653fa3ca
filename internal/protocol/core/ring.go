package core

import (
	"cmp"
	"slices"
	"sort"
	"strings"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Range is the keys from Lo clockwise to Hi, both included. It wraps round
// the ring when Lo is greater than Hi.
type Range struct{ Lo, Hi cert.Key }

// Prefix returns the range of all keys that begin with p. The empty prefix
// gives the whole ring.
func Prefix(p cert.Key) Range {
	return Range{p, p + cert.Key(strings.Repeat("\xff", max(0, cert.MaxKeySize-len(p))))}
}

// Contains reports whether key lies in the range.
func (r Range) Contains(key cert.Key) bool { return clockwise(r.Lo, key, r.Hi) <= 0 }

// clockwise orders a and b as they are met going clockwise from start.
func clockwise(start, a, b cert.Key) int {
	switch aWraps, bWraps := a < start, b < start; {
	case aWraps == bWraps:
		return cmp.Compare(a, b)
	case aWraps:
		return 1
	default:
		return -1
	}
}

// sortFrom orders members clockwise from start, in place. Of members with one
// key it keeps the first.
func sortFrom(start cert.Key, members []*cert.Certificate) []*cert.Certificate {
	slices.SortStableFunc(members, func(a, b *cert.Certificate) int { return clockwise(start, a.Key, b.Key) })
	return slices.CompactFunc(members, func(a, b *cert.Certificate) bool { return a.Key == b.Key })
}

// Window returns the window of key among members, in ring order: the k/2 at or
// before the key and the rest of k after it, or all if there are no more than k.
// Among all of a network's members, these are the key's owners.
func Window(k int, members []*cert.Certificate, key cert.Key) []*cert.Certificate {
	if len(members) == 0 {
		return nil
	}
	r := ring{k: k, members: sortFrom(members[0].Key, slices.Clone(members)), whole: true}
	return r.window(key)
}

// A ring is what one member knows of the ring of one level.
type ring struct {
	k int
	// members runs clockwise from the member itself: then come the right list
	// and, unless the ring is whole, an unknown gap before the left list.
	members     []*cert.Certificate
	left, right int
	whole       bool
}

// at returns the member i places to the right of members[0]; i may be negative.
func (r ring) at(i int) *cert.Certificate {
	n := len(r.members)
	return r.members[(i%n+n)%n]
}

// span returns the stretch of a partial ring that is known.
func (r ring) span() Range { return Range{r.at(-r.left).Key, r.at(r.right).Key} }

// bounds returns the places of key's window, or no places if some of the
// window may lie in the gap.
func (r ring) bounds(key cert.Key) (from, size int) {
	self, n := r.members[0].Key, len(r.members)
	before := sort.Search(n, func(i int) bool { return clockwise(self, r.members[i].Key, key) > 0 }) - 1
	if !r.whole && before > r.right {
		before -= n
	}
	size = min(r.k, n)
	from = before - size/2 + 1
	if !r.whole && (from < -r.left || from+size-1 > r.right) {
		return 0, 0
	}
	return from, size
}

func (r ring) holds(key cert.Key) bool {
	_, size := r.bounds(key)
	return size > 0
}

// window returns key's window, or nil if the ring does not hold all of it.
func (r ring) window(key cert.Key) []*cert.Certificate {
	from, size := r.bounds(key)
	if size == 0 {
		return nil
	}
	window := make([]*cert.Certificate, size)
	for i := range window {
		window[i] = r.at(from + i)
	}
	return window
}

// inWindow reports whether members[place] is in key's window.
func (r ring) inWindow(place int, key cert.Key) bool {
	from, size := r.bounds(key)
	n := len(r.members)
	return ((place-from)%n+n)%n < size
}

// holdsRange reports whether every window of the range is known.
func (r ring) holdsRange(keys Range) bool {
	return r.whole || r.holds(keys.Lo) && r.holds(keys.Hi) && clockwise(r.span().Lo, keys.Lo, keys.Hi) <= 0
}

// serves reports whether members[place] is in the window of any key of the
// range: it is in the range, or is an auxiliary node at one of its ends.
func (r ring) serves(place int, keys Range) bool {
	return keys.Contains(r.members[place].Key) || r.inWindow(place, keys.Lo) || r.inWindow(place, keys.Hi)
}

func hasKey(members []*cert.Certificate, key cert.Key) bool {
	return slices.ContainsFunc(members, func(m *cert.Certificate) bool { return m.Key == key })
}
