package core

import (
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file holds a query's answers against the authority's list. A listed member
// that is among the k nearest to a key and is running owns that key, whatever others
// say. So it is asked directly if routing does not bring its answer, and waited for.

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
	// unreachable says that it is probably not running, so the next one may be an owner.
	unreachable bool
	// excused says that it has been waited for in vain. It is still asked.
	excused bool
	// stalls says that it is a neighbour that was excused, and has since spoken only in
	// probes. It is waited for by the round trip of those.
	stalls bool
	until  time.Time
}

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
		n.absent[m.Peer] = absence{old.unreachable || news.unreachable, old.excused || news.excused, old.stalls, old.until}
	}
}

// notePresent clears the record of a member that has spoken. Probes alone do not quite:
// one that answers nothing else would cost the whole wait again after each.
func (n *Node) notePresent(now time.Time, m *cert.Certificate, msg Message) {
	_, asks := msg.(*Ask)
	_, tells := msg.(*Tell)
	switch a := n.absent.of(now, m); {
	case !asks && !tells, a.unreachable, !a.failed():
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
	// owners are those that own the key if they run, and those that do if the
	// unreachable do not.
	owners []*cert.Certificate
	// silent are those of them that have not answered.
	silent []*cert.Certificate
	// paid says that there is a list, and that all whom it makes owners have answered.
	paid bool
}

func (n *Node) debt(now time.Time, l *lookup, t tally) (d debt) {
	r, k := l.request, n.cfg.Params.K
	switch {
	case r.Kind != Query || n.cfg.NoDetours:
		return debt{owners: t.members}
	case len(l.listed) == 0:
		d.owners = t.members
	default:
		known := slices.Concat(l.responders(), n.table.Owners(r.Target), l.listed)
		d.owners = Window(k, known, r.Target)
		unreachable := func(m *cert.Certificate) bool { return l.answer(m) == nil && n.absent.of(now, m).unreachable }
		if slices.ContainsFunc(d.owners, unreachable) {
			d.owners = sortFrom(r.Target, append(d.owners, Window(k, slices.DeleteFunc(known, unreachable), r.Target)...))
		}
	}
	for _, m := range d.owners {
		if l.answer(m) == nil && m.Peer != n.cfg.Self.Peer {
			d.silent = append(d.silent, m)
		}
	}
	d.paid = len(d.silent) == 0 && (len(l.listed) >= k || len(l.listed) > 0 && n.cfg.Self.Client)
	return d
}

// awaitedUntil returns until when the lookup waits for the silent, who may all be excused.
func (n *Node) awaitedUntil(now time.Time, l *lookup, d debt) (until time.Time) {
	for _, m := range d.silent {
		wait, probed := time.Duration(0), n.stallerRoundTrip(now, m)
		switch a, listed := n.absent.of(now, m), hasKey(l.listed, m.Key); {
		case a.excused:
			continue
		case l.request.Patient && probed > 0:
			wait = min(linkPatience, 2*probed)
		case l.request.Patient && listed && !a.unreachable && !n.table.has(m) && !hasKey(l.reachable, m.Key):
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

// excuse spares later lookups the wait for those who have let a patient one down.
// Of those who own the key only if others are gone, or have lost it to a newcomer, silence shows nothing.
func (n *Node) excuse(now time.Time, l *lookup, t tally, d debt) {
	if !l.request.Patient {
		return
	}
	for _, m := range Window(n.cfg.Params.K, slices.Concat(d.owners, t.members), l.request.Target) {
		if hasKey(d.silent, m.Key) && !hasKey(l.declined, m.Key) {
			n.noteAbsent(now, m, absence{excused: true})
		}
	}
}

// askDirectly hands a request to the silent themselves, past all who could swallow it.
func (n *Node) askDirectly(l *lookup, request *Request, d debt) {
	for _, m := range d.silent {
		if l.round == 1 && n.linked(m) {
			l.reachable = append(l.reachable, m)
		}
		if hasKey(l.listed, m.Key) && !n.table.has(m) || n.table.has(m) && !l.local {
			n.send(m, &Forward{Request: request, Level: Entry, Hops: 1})
		}
	}
}
