package catalogue

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"sort"
	"strings"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// KeyAt returns the key whose owners have the blocks at a position of the ring. It comes after every
// member's key that has the same position, so positions alone decide who owns what.
func KeyAt(position uint64) cert.Key {
	return cert.Key(binary.BigEndian.AppendUint64(nil, position)) + cert.Key(strings.Repeat("\xff", 24))
}

// A ring is some members in key order. The gap from each up to the next has k owners.
type ring struct {
	k       int
	members []*cert.Certificate
}

// newRing sorts members in place. Of several with one key, it keeps the first.
func newRing(k int, members []*cert.Certificate) ring {
	members = slices.DeleteFunc(members, func(m *cert.Certificate) bool { return m.Client })
	slices.SortStableFunc(members, func(a, b *cert.Certificate) int { return cmp.Compare(a.Key, b.Key) })
	members = slices.CompactFunc(members, func(a, b *cert.Certificate) bool { return a.Key == b.Key })
	return ring{min(k, len(members)), members}
}

// Duty returns the positions of the blocks that a member owns at any place, among the given others.
func Duty(k int, m *cert.Certificate, others []*cert.Certificate) Ranges {
	return newRing(k, append([]*cert.Certificate{m}, others...)).stretch(m).offRing()
}

// Nearest returns a member's neighbours on level 0 of its table, the nearest first.
func Nearest(table *core.Table) (nearest []*cert.Certificate) {
	if table.Self().Client {
		return nil
	}
	level := table.Levels()[0]
	for i := range max(len(level.Left), len(level.Right)) {
		for _, side := range [][]*cert.Certificate{level.Left, level.Right} {
			if i < len(side) && !slices.Contains(nearest, side[i]) {
				nearest = append(nearest, side[i])
			}
		}
	}
	return nearest
}

func (r ring) at(i int) *cert.Certificate {
	n := len(r.members)
	return r.members[(i%n+n)%n]
}

// gap returns the part of the ring from a member up to the next. Named keys can make it empty.
func (r ring) gap(i int) Ranges {
	from, next := r.at(i).Key.Position(), r.at(i+1).Key.Position()
	if from == next && r.at(i+1) != r.members[0] {
		return nil
	}
	return arc(from, next-1)
}

// gapAt returns the gap that has a position of the ring, which is -1 for the start of the last.
func (r ring) gapAt(position uint64) int {
	return sort.Search(len(r.members), func(i int) bool { return r.members[i].Key.Position() > position }) - 1
}

// ownersAt returns the owners of a position of the ring, and how many further positions surely have the same.
func (r ring) ownersAt(position uint64) (owners []*cert.Certificate, further uint64) {
	if len(r.members) == 0 {
		return nil, math.MaxUint64
	}
	gap := r.gapAt(position)
	for i := range r.k {
		owners = append(owners, r.at(gap-r.k/2+1+i))
	}
	return owners, r.at(gap+1).Key.Position() - 1 - position
}

// stretch returns the part of the ring that a member owns, which is none if it is not on it.
func (r ring) stretch(m *cert.Certificate) (stretch Ranges) {
	at, found := slices.BinarySearchFunc(r.members, m.Key, func(e *cert.Certificate, key cert.Key) int { return cmp.Compare(e.Key, key) })
	if !found || r.members[at].Peer != m.Peer {
		return nil
	}
	for i := range r.k {
		stretch = append(stretch, r.gap(at+r.k/2-1-i)...)
	}
	return joined(stretch)
}
