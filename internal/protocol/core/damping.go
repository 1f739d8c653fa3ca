package core

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// This file damps a neighbour that comes and goes, since each time its
// neighbours compare tables and move records.
//
// After two departures its Bye only hastens a probe: one that is restarting keeps
// its place, and one that has gone fails to answer. After six it must wait to
// come back. One departure is forgiven in each departurePrice.

const (
	departurePrice = 2 * time.Minute
	believedDebt   = departurePrice
	welcomeDebt    = 5 * departurePrice
	maxDeparted    = 1024
)

// departures are those of recent neighbours, the latest last.
type departures []departure

type departure struct {
	peer peer.ID
	meter
}

func (ds departures) debt(now time.Time, id peer.ID) time.Duration {
	if i := slices.IndexFunc(ds, func(d departure) bool { return d.peer == id }); i >= 0 {
		return ds[i].debt(now)
	}
	return 0
}

func (ds *departures) add(now time.Time, id peer.ID) {
	latest := departure{peer: id}
	latest.spend(now, ds.debt(now, id)+departurePrice)
	kept := slices.DeleteFunc(*ds, func(d departure) bool { return d.peer == id || d.debt(now) == 0 })
	*ds = append(kept[max(0, len(kept)+1-maxDeparted):], latest)
}

func (m *membership) bye(now time.Time, e *entry) {
	switch {
	case !e.confirmed || m.departures.debt(now, e.Peer) <= believedDebt:
		m.remove(now, e)
	case e.asked.IsZero():
		e.due = earlier(e.due, later(now, e.rested))
	}
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
