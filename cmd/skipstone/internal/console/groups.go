package console

import (
	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// A group is members that are drawn alike. It has a letter and a hatching besides its colour.
type group struct{ Letter, Colour, Hatch string }

var (
	smaller = group{"+", "more", "more"}
	noOrg   = group{"?", "none", "none"}
	// looks name the style's colours, and the page's hatchings.
	looks = []string{"a", "b", "c", "d", "e", "f"}
)

// groups has the organisations by their folded names.
type groups map[string]group

// groupsOf letters organisations in the order in which their first peers came. The log only
// grows, so each keeps its letter whoever comes or goes.
func groupsOf(log []authority.Event, present []health.Org) groups {
	g := groups{"": noOrg}
	add := func(org string) {
		if name := paste.Fold(org); g[name] == (group{}) {
			g[name] = nthGroup(len(g) - 1)
		}
	}
	for _, e := range log {
		if e.Peer != "" {
			add(e.Org)
		}
	}
	for _, org := range present {
		add(org.Name)
	}
	return g
}

// nthGroup goes on from Z to AA. The first 36 differ in colour or hatching.
func nthGroup(n int) group {
	g := group{Colour: looks[n%len(looks)], Hatch: looks[(n+n/len(looks))%len(looks)]}
	for ; n >= 0; n = n/26 - 1 {
		g.Letter = string(rune('A'+n%26)) + g.Letter
	}
	return g
}

func (g groups) of(org string) group { return g[paste.Fold(org)] }
