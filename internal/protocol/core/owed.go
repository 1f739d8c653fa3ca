package core

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file holds a query's answers against the authority's list. A listed member
// that is among the k nearest to a key and is running owns that key, whatever others
// say. So it is asked directly if routing does not bring its answer, and waited for.
//
// A quiet member may or may not run. It is asked too, but keeps nobody from being an owner.

const (
	// These give an owner a second of round trip: over a link that is up, and with
	// the handshakes of a new one.
	linkPatience = 1500 * time.Millisecond
	dialPatience = 5 * time.Second

	absenceMemory = 10 * time.Minute
	maxAbsences   = 4096
)

// An absence is what we have seen of a member since it last spoke.
type absence struct {
	// broke is when its link last broke or could not be made, or zero.
	broke time.Time
	// excused says that it has been waited for in vain. It is still asked.
	excused bool
	// stalls says that it is a neighbour that was excused, and has since spoken only in
	// probes. It is waited for by the round trip of those.
	stalls bool
	until  time.Time
}

// unreachable reports whether the member is probably not running, so the next one may be an owner.
func (a absence) unreachable() bool { return !a.broke.IsZero() }

// failed reports whether the member has let a query down, and has answered none since.
func (a absence) failed() bool { return a.excused || a.stalls }

type absences map[peer.ID]absence

func (as absences) of(now time.Time, m *cert.Certificate) absence {
	if a := as[m.Peer]; now.Before(a.until) {
		return a
	}
	return absence{}
}

func (n *Node) noteAbsent(now time.Time, m *cert.Certificate, news absence) {
	if len(n.absent) >= maxAbsences {
		maps.DeleteFunc(n.absent, func(_ peer.ID, a absence) bool { return !now.Before(a.until) })
	} else if n.absent == nil {
		n.absent = absences{}
	}
	if _, known := n.absent[m.Peer]; !m.Client && (known || len(n.absent) < maxAbsences) {
		old := n.absent.of(now, m)
		if old.until.IsZero() { // it is not put off, so that each is waited for again some time
			old.until = now.Add(absenceMemory)
		}
		n.absent[m.Peer] = absence{cmp.Or(news.broke, old.broke), old.excused || news.excused, old.stalls, old.until}
	}
}

// notePresent clears the record of a member that has spoken. Probes alone do not quite:
// one that answers nothing else would cost the whole wait again after each.
func (n *Node) notePresent(now time.Time, m *cert.Certificate, msg Message) {
	_, asks := msg.(*Ask)
	_, tells := msg.(*Tell)
	switch a := n.absent.of(now, m); {
	case !asks && !tells, a.unreachable(), !a.failed():
		delete(n.absent, m.Peer)
	case n.table.has(m):
		n.absent[m.Peer] = absence{stalls: true, until: a.until}
	}
}

// stallerRoundTrip returns that of the last probe of a neighbour that stalls, and else zero.
func (n *Node) stallerRoundTrip(now time.Time, m *cert.Certificate) time.Duration {
	if n.members == nil || !n.absent.of(now, m).stalls {
		return 0
	} else if e := n.members.entryOf(m); e != nil {
		return e.roundTrip
	}
	return 0
}

// A debt is what a query's answers lack by the authority's list and our own table.
type debt struct {
	// owners are those that own the key if they run, those that do if the quiet and the
	// unreachable do not, and those that routing has found among them.
	owners []*cert.Certificate
	// silent are those of them that have not answered.
	silent []*cert.Certificate
	// paid says that there is a list, and that all whom it makes owners have answered.
	paid bool
}

func (n *Node) debt(now time.Time, l *lookup, t tally) (d debt) {
	switch {
	case l.request.Kind != Query || n.cfg.NoDetours:
		return debt{owners: t.members}
	case len(l.listed) == 0:
		d.owners = t.members
	default:
		d.owners = n.listedOwners(now, l, t)
	}
	for _, m := range d.owners {
		if l.answer(m) == nil && m.Peer != n.cfg.Self.Peer {
			d.silent = append(d.silent, m)
		}
	}
	d.paid = len(d.silent) == 0 && (len(l.listed) >= n.cfg.Params.K || len(l.listed) > 0 && n.cfg.Self.Client)
	return d
}

func (n *Node) listedOwners(now time.Time, l *lookup, t tally) []*cert.Certificate {
	k, key := n.cfg.Params.K, l.request.Target
	var known, likely, sure []*cert.Certificate // to run, each a part of the one before
	for _, m := range slices.Concat(l.responders(), n.table.Owners(key), l.listed) {
		a, down := n.absent.of(now, m), n.presumedDown(&l.listing, m)
		switch {
		case l.answer(m) != nil, !a.unreachable() && (!l.quiet(m) || n.table.has(m)):
			known, likely, sure = append(known, m), append(likely, m), append(sure, m)
		case !a.unreachable() && !down:
			known, likely = append(known, m), append(likely, m)
		case !down || !a.unreachable() && !a.excused: // or else both we and the authority miss it
			known = append(known, m)
		}
	}
	owners := Window(k, sure, key)
	found := within(k, owners, t.members)
	if len(sure) < len(known) {
		owners = slices.Concat(Window(k, known, key), Window(k, likely, key))
	}
	return sortFrom(key, append(owners, found...))
}

// awaits reports whether a silent member is worth any wait. One that has probably stopped is
// not, unless an answer names it.
func (n *Node) awaits(l *lookup, m *cert.Certificate) bool {
	return !n.presumedDown(&l.listing, m) || slices.ContainsFunc(l.answers, func(a *Answer) bool { return hasKey(a.Window, m.Key) })
}

// awaitedUntil returns until when the lookup waits for the silent, who may all be excused.
func (n *Node) awaitedUntil(now time.Time, l *lookup, d debt) (until time.Time) {
	for _, m := range d.silent {
		wait, probed := time.Duration(0), n.stallerRoundTrip(now, m)
		switch a, listed := n.absent.of(now, m), hasKey(l.listed, m.Key); {
		case a.excused, !n.awaits(l, m):
			continue
		case l.request.Patient && probed > 0:
			wait = min(linkPatience, 2*probed)
		case l.request.Patient && listed && a.broke.Before(l.started) && !n.table.has(m) && !hasKey(l.reachable, m.Key):
			wait = dialPatience
		case l.request.Patient:
			wait = linkPatience
		case listed && !l.local:
			wait = l.hedge
		default:
			continue
		}
		if end := l.started.Add(l.opening + wait); end.After(until) { // it is asked after the first round
			until = end
		}
	}
	return until
}

// excuse spares later lookups the wait for those who have let this one down.
func (n *Node) excuse(now time.Time, l *lookup, d debt) {
	for _, m := range d.silent {
		if l.blames() && hasKey(l.summoned, m.Key) && n.awaits(l, m) {
			n.noteAbsent(now, m, absence{excused: true})
		}
	}
}

// askDirectly hands a request to the silent themselves, past all who could swallow it.
func (n *Node) askDirectly(l *lookup, request *Request, d debt) {
	for _, m := range d.silent {
		neighbour := n.table.has(m)
		if !neighbour && !hasKey(l.listed, m.Key) { // the driver may not know where it is
			continue
		}
		if l.round == 1 && n.linked(m) {
			l.reachable = append(l.reachable, m)
		}
		if l.round == 1 && l.blames() && !hasKey(l.asked, m.Key) {
			n.summon(l, m, request)
		}
		if !neighbour || !l.local { // it passes this one on to the owners that it knows
			n.send(m, &Forward{Request: request, Level: Entry, Hops: 1})
		}
	}
}
