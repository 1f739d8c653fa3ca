package core

import (
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Table is a member's routing table. It is immutable.
//
// The ring of level i holds the members whose vectors share i leading digits
// with the member's own. On each side, the list of level i runs outward until
// it holds k-1 members of every value of the next digit. The first level whose
// sides overlap is the whole of its ring, and the top.
//
// The paper counts only the member's own next digit. Counting every value makes
// the relation symmetric: a newcomer's neighbours are exactly those that must
// learn of it.
//
// A client has no place. Its table is one level that holds its entry members,
// through which it sends its requests.
type Table struct {
	params  cert.Params
	members []*cert.Certificate // clockwise, beginning with the member itself
	rings   []ring
}

// A Level is the two lists of one level of a table, each nearest first.
type Level struct{ Left, Right []*cert.Certificate }

// NewTable returns the table of self in a network of the given members, which
// may come in any order, with repeats and with self among them. A client's
// table keeps them all.
func NewTable(p cert.Params, self *cert.Certificate, members []*cert.Certificate) *Table {
	sorted := sortFrom(self.Key, append([]*cert.Certificate{self}, members...))
	if !self.Client {
		return newTable(p, sorted)
	}
	others := len(sorted) - 1
	return &Table{p, sorted, []ring{{k: p.K, members: sorted, left: others, right: others, whole: true}}}
}

// newTable is NewTable for distinct members in clockwise order, self first.
func newTable(p cert.Params, sorted []*cert.Certificate) *Table {
	t := &Table{params: p}
	listed := make([]bool, len(sorted))
	places := make([]int, len(sorted)) // of the current ring's members, in sorted
	for i := range places {
		places[i] = i
	}
	for level := 0; ; level++ {
		others := len(places) - 1
		digit := func(i int) byte { return sorted[places[i]].Vector[level] - '0' }
		r := ring{
			k:     p.K,
			right: reach(p, others, func(i int) byte { return digit(1 + i) }),
			left:  reach(p, others, func(i int) byte { return digit(others - i) }),
		}
		if level == cert.VectorSize-1 {
			r.left, r.right = others, others
		}
		r.whole = others == 0 || r.left+r.right > others
		r.members = make([]*cert.Certificate, 0, 1+min(others, r.left+r.right))
		for i, place := range places {
			if i <= r.right || i > others-r.left {
				r.members = append(r.members, sorted[place])
				listed[place] = true
			}
		}
		t.rings = append(t.rings, r)
		if r.whole {
			break
		}
		own := sorted[0].Vector[level]
		places = slices.DeleteFunc(places, func(place int) bool { return sorted[place].Vector[level] != own })
	}
	for place, m := range sorted {
		if listed[place] {
			t.members = append(t.members, m)
		}
	}
	return t
}

// reach returns how many of n digits it takes to see each value k-1 times.
func reach(p cert.Params, n int, digit func(int) byte) int {
	var seen [10]int
	lacking := p.Alphabet
	for i := range n {
		d := digit(i)
		seen[d]++
		if seen[d] == p.K-1 {
			lacking--
			if lacking == 0 {
				return i + 1
			}
		}
	}
	return n
}

// Self returns the member whose table this is.
func (t *Table) Self() *cert.Certificate { return t.members[0] }

// Neighbours returns each member of the table once, clockwise. The caller must
// not change the slice.
func (t *Table) Neighbours() []*cert.Certificate { return slices.Clip(t.members[1:]) }

// Levels returns the lists of each level, from level 0 to the top.
func (t *Table) Levels() []Level {
	levels := make([]Level, len(t.rings))
	for i, r := range t.rings {
		for place := 1; place <= r.left; place++ {
			levels[i].Left = append(levels[i].Left, r.at(-place))
		}
		levels[i].Right = slices.Clone(r.members[1 : 1+r.right])
	}
	return levels
}

// Owners returns the owners of key in ring order, or nil if they lie beyond
// level 0 of the table and it takes a lookup to find them.
func (t *Table) Owners(key cert.Key) []*cert.Certificate {
	if t.Self().Client {
		return nil
	}
	return t.rings[0].window(key)
}

// Owns reports whether the table's member is an owner of key.
func (t *Table) Owns(key cert.Key) bool { return !t.Self().Client && t.rings[0].inWindow(0, key) }

// ring returns the ring of any level. Those above the top are parts of it.
func (t *Table) ring(level int) ring {
	if level < len(t.rings) {
		return t.rings[level]
	}
	top := t.rings[len(t.rings)-1]
	members := slices.DeleteFunc(slices.Clone(top.members), func(m *cert.Certificate) bool { return t.shared(m) < level })
	return ring{k: top.k, members: members, whole: true}
}

// lowest returns the lowest level whose ring satisfies holds, as the top must.
func (t *Table) lowest(holds func(ring) bool) int { return slices.IndexFunc(t.rings, holds) }

// shared returns the highest level on whose ring m is.
func (t *Table) shared(m *cert.Certificate) int { return t.Self().Vector.Shared(m.Vector) }

// has reports whether m, and not just its key, is in the table.
func (t *Table) has(m *cert.Certificate) bool {
	i, ok := slices.BinarySearchFunc(t.members, m.Key, func(e *cert.Certificate, key cert.Key) int {
		return clockwise(t.Self().Key, e.Key, key)
	})
	return ok && t.members[i].Peer == m.Peer
}

// spans returns the stretch that each level below the top covers.
func (t *Table) spans() []Range {
	spans := make([]Range, len(t.rings)-1)
	for i := range spans {
		spans[i] = t.rings[i].span()
	}
	return spans
}

// useful reports whether m could enter self's table, which has the given spans.
func useful(self *cert.Certificate, spans []Range, m *cert.Certificate) bool {
	shared := self.Vector.Shared(m.Vector)
	return shared >= len(spans) || slices.ContainsFunc(spans[:shared+1], func(s Range) bool { return s.Contains(m.Key) })
}

// widestWindow returns how wide a true window may be, to judge by level 0,
// which must not be the top.
func (t *Table) widestWindow() float64 {
	const slack = 1.25 // as a few windows are a small sample
	r, gaps := t.rings[0], t.params.K-1
	widest := slack * float64(gaps) * r.span().width() / float64(r.left+r.right)
	for from := -r.left; from+gaps <= r.right; from++ {
		widest = max(widest, Range{r.at(from).Key, r.at(from + gaps).Key}.width())
	}
	return widest
}

// width is the range's length on a ring of assigned keys.
func (r Range) width() float64 { return float64(r.Hi.Position() - r.Lo.Position()) }
