package console

import (
	"cmp"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
)

// absentOf returns the peers that have gone, and those that the stewards have not admitted. Each
// has the event that says why, and the latest comes first.
func absentOf(c *authority.Census, log, departures []authority.Event) []authority.Event {
	last := map[peer.ID]authority.Event{}
	for _, e := range log {
		switch e.Kind {
		case authority.Admitted, authority.Recalled, authority.Labelled:
			delete(last, e.Peer)
		default:
			last[e.Peer] = e
		}
	}
	for _, e := range departures { // which do not tell leaving from lapsing
		if _, logged := last[e.Peer]; !logged {
			last[e.Peer] = e
		}
	}
	delete(last, "")
	for _, m := range c.Members {
		delete(last, m.Peer)
	}
	return slices.SortedFunc(maps.Values(last), func(a, b authority.Event) int {
		return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(a.Peer, b.Peer))
	})
}
