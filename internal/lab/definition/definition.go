// Package definition computes tables and owners from the list of all members,
// by the letter of their definitions. It shares no logic with the core, so that
// tests, the devnet and the simulator can hold the core against it.
package definition

import (
	"cmp"
	"slices"
	"sort"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// A Graph is the skip graph of a fixed set of members. It is not safe for
// concurrent use.
type Graph struct {
	params cert.Params
	rings  map[cert.Vector][]*cert.Certificate // by prefix, in key order
}

// New returns the graph of the given members.
func New(p cert.Params, members []*cert.Certificate) *Graph {
	sorted := slices.SortedFunc(slices.Values(members), func(a, b *cert.Certificate) int { return cmp.Compare(a.Key, b.Key) })
	return &Graph{p, map[cert.Vector][]*cert.Certificate{"": sorted}}
}

// Ring returns the members whose vectors begin with prefix, in key order.
func (g *Graph) Ring(prefix cert.Vector) []*cert.Certificate {
	ring, ok := g.rings[prefix]
	if !ok {
		for _, m := range g.Ring(prefix[:len(prefix)-1]) {
			if m.Vector[:len(prefix)] == prefix {
				ring = append(ring, m)
			}
		}
		g.rings[prefix] = ring
	}
	return ring
}

// Levels returns the table that self, one of the members, should have.
func (g *Graph) Levels(self *cert.Certificate) []core.Level {
	var levels []core.Level
	for i := 0; ; i++ {
		ring := g.Ring(self.Vector[:i])
		at := sort.Search(len(ring), func(j int) bool { return ring[j].Key >= self.Key })
		side := func(step int) (list []*cert.Certificate) {
			seen := make([]int, g.params.Alphabet)
			for j := 1; j < len(ring) && slices.Min(seen) < g.params.K-1; j++ {
				m := ring[(at+step*j+len(ring))%len(ring)]
				list = append(list, m)
				seen[m.Vector[i]-'0']++
			}
			return list
		}
		level := core.Level{Left: side(-1), Right: side(+1)}
		levels = append(levels, level)
		if len(ring) == 1 || slices.ContainsFunc(level.Left, func(m *cert.Certificate) bool { return slices.Contains(level.Right, m) }) {
			return levels
		}
	}
}

// Table returns the table that self should have, for the core to route by.
func (g *Graph) Table(self *cert.Certificate) *core.Table {
	// Keeping only what lies beyond the lower levels leaves little to sort.
	left, right := []*cert.Certificate{self}, []*cert.Certificate{self}
	for _, level := range g.Levels(self) {
		for _, m := range level.Left {
			if !(core.Range{Lo: left[len(left)-1].Key, Hi: self.Key}).Contains(m.Key) {
				left = append(left, m)
			}
		}
		for _, m := range level.Right {
			if !(core.Range{Lo: self.Key, Hi: right[len(right)-1].Key}).Contains(m.Key) {
				right = append(right, m)
			}
		}
	}
	slices.Reverse(left[1:])
	return core.NewTable(g.params, self, append(right[1:], left[1:]...))
}

// Matches reports whether t is the table that its member should have.
func (g *Graph) Matches(t *core.Table) bool {
	return slices.EqualFunc(t.Levels(), g.Levels(t.Self()), func(a, b core.Level) bool {
		return slices.Equal(Keys(a.Left), Keys(b.Left)) && slices.Equal(Keys(a.Right), Keys(b.Right))
	})
}

// Owners returns the owners of key, in ring order.
func (g *Graph) Owners(key cert.Key) []*cert.Certificate {
	ring := g.Ring("")
	after := sort.Search(len(ring), func(i int) bool { return ring[i].Key > key })
	owners := make([]*cert.Certificate, min(g.params.K, len(ring)))
	for i := range owners {
		owners[i] = ring[(after-len(owners)/2+i+len(ring))%len(ring)]
	}
	return owners
}

// Keys returns the members' keys.
func Keys(members []*cert.Certificate) []cert.Key {
	keys := make([]cert.Key, len(members))
	for i, m := range members {
		keys[i] = m.Key
	}
	return keys
}
