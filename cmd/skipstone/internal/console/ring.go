package console

import (
	"fmt"
	"math"
	"slices"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
)

// This file draws the ring, around the origin, with the members evenly spaced in key order.
// Few members get a mark each. Many are drawn as sectors, each cut by organisation.

const (
	maxMarks   = 48
	maxSectors = 60

	markRadius = 165.0
	markSize   = 11.0 // from its centre to a corner, unscaled
	// Sectors lie between the first two, and their bars of trouble between the last two.
	innerRadius, outerRadius, barRadius, edgeRadius = 84.0, 166.0, 171.0, 197.0
)

type ring struct {
	Marks []mark
	// PerSector is about how many members a sector has, or zero if each has a mark.
	PerSector int
	Bands     []band
	Bars      []bar
}

type mark struct {
	authority.Member
	Group group
	State health.State
	// Number leads from the mark to its name in the list under the ring.
	Number int
	// At places and scales the mark, and NumberAt places its number.
	At, NumberAt string
}

// A band is all the pieces of sectors that one group has.
type band struct {
	Group group
	Path  string
}

type bar struct {
	Path             string
	Troubled, Within int
}

// drawRing gives sectors a band for each of the listed groups, and one for all the others.
func drawRing(c *authority.Census, g groups, listed []group) (r ring) {
	members := slices.DeleteFunc(slices.Clone(c.Members), func(m authority.Member) bool { return m.Client })
	n := len(members)
	if n <= maxMarks {
		for i, m := range members {
			turn, scale := float64(i)/float64(n), min(2, float64(maxMarks)/float64(n))
			r.Marks = append(r.Marks, mark{
				Member: m, Group: g.of(m.Org), State: health.StateOf(m, c.Taken), Number: i + 1,
				At:       fmt.Sprintf("translate(%s) scale(%.2f)", point(turn, markRadius), scale),
				NumberAt: fmt.Sprintf("translate(%s)", point(turn, markRadius-markSize*(scale+1))),
			})
		}
		return r
	}
	sectors := min(n, maxSectors)
	r.PerSector = (n + sectors/2) / sectors
	paths, stacking := map[group]string{}, append(slices.Clip(listed), smaller, noOrg)
	for s := range sectors {
		const gap = 0.08
		from, to := (float64(s)+gap)/float64(sectors), (float64(s+1)-gap)/float64(sectors)
		within, counts, troubled := members[s*n/sectors:(s+1)*n/sectors], map[group]int{}, 0
		for _, m := range within {
			if each := g.of(m.Org); slices.Contains(stacking, each) {
				counts[each]++
			} else {
				counts[smaller]++
			}
			if health.StateOf(m, c.Taken) != health.Running {
				troubled++
			}
		}
		radius := innerRadius
		for _, each := range stacking {
			if depth := (outerRadius - innerRadius) * float64(counts[each]) / float64(len(within)); depth > 0 {
				paths[each] += wedge(from, to, radius, radius+depth)
				radius += depth
			}
		}
		if troubled > 0 {
			const least = 3 // so that one among hundreds shows
			depth := least + (edgeRadius-barRadius-least)*float64(troubled)/float64(len(within))
			r.Bars = append(r.Bars, bar{wedge(from, to, barRadius, barRadius+depth), troubled, len(within)})
		}
	}
	for _, each := range stacking {
		if paths[each] != "" {
			r.Bands = append(r.Bands, band{each, paths[each]})
		}
	}
	return r
}

// point takes a share of a turn, clockwise from the top.
func point(turn, radius float64) string {
	sin, cos := math.Sincos(2 * math.Pi * turn)
	return fmt.Sprintf("%.1f %.1f", radius*sin, -radius*cos)
}

// wedge has straight edges, which at this width pass for arcs.
func wedge(from, to, inner, outer float64) string {
	return fmt.Sprintf("M%sL%sL%sL%sZ", point(from, inner), point(from, outer), point(to, outer), point(to, inner))
}
