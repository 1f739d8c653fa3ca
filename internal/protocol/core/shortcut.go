package core

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file takes a query straight to the owners that the authority lists.
//
// If all of them are linked and have answered of late, routing is held back: until an answer
// names an owner that the list lacks, or the first round ends with one of them silent. Otherwise
// the two race. Either way the answers are judged as ever, so a wrong list costs only time.

const (
	// These bound the connections that shortcuts open, as a connection manager spares new
	// ones for a while. Beyond them, routing carries the query.
	shortcutDials perMinute = 240
	dialBurst               = 18 * time.Second
)

// A shortcut is the part of a lookup that goes by the list.
type shortcut struct {
	// expected are the owners by the list, and asked those of them that were sent the query.
	expected, asked []*cert.Certificate
	// held says that the first attempt has not been routed.
	held bool
	// stale says that an answer has named an owner that was not expected.
	stale bool
}

func (n *Node) linked(m *cert.Certificate) bool { return n.cfg.Linked != nil && n.cfg.Linked(m.Peer) }

// cutShort asks the listed owners, and reports whether routing may wait.
func (n *Node) cutShort(now time.Time, l *lookup) bool {
	k := n.cfg.Params.K
	if n.cfg.Linked == nil || n.cfg.NoDetours || l.local || len(l.listed) < k {
		return false
	}
	l.expected, l.held = n.debt(now, l, tally{}).silent, true
	price, burst := shortcutDials.price(1), dialBurst
	if l.request.IsErrand() {
		burst /= 2
	}
	for _, m := range l.expected {
		l.held = l.held && !n.absent.of(now, m).failed() // it may be the link that has
		if !n.linked(m) {
			l.held = false
			if !n.dials.affords(now, price, burst) {
				continue
			}
			n.dials.spend(now, price)
		}
		l.asked = append(l.asked, m)
		n.summon(l, m, l.request)
	}
	l.held = l.held && !l.surprises(Window(k, slices.Concat(l.expected, n.table.Neighbours()), l.request.Target))
	if l.held {
		_, typical := n.rtt.quartiles(n.cfg.RoundTrip)
		l.opening = min(l.hedge, max(minHedge, 2*typical))
		l.roundEnd = now.Add(l.opening)
		l.wake = l.roundEnd
	}
	return l.held
}

func (s *shortcut) surprises(window []*cert.Certificate) bool {
	return slices.ContainsFunc(window, func(m *cert.Certificate) bool { return !hasKey(s.expected, m.Key) })
}

// checkList has routing take over if an answer shows that the list is behind.
func (n *Node) checkList(now time.Time, l *lookup, a *Answer) {
	if len(l.expected) == 0 || l.stale || !l.surprises(a.Window) {
		return
	}
	l.stale = true
	if rt := n.routes.byID[routeID{n.cfg.Self.Peer, l.request.ID}]; rt != nil && l.held && l.round == 0 {
		l.held, rt.delivered[0] = false, true
		n.route(now, rt, &Forward{Request: l.request, Level: Entry})
	}
}

// spared reports whether all that the answers lack is those of owners that were asked
// both ways, and have been waited for in vain before. It asks for no majority of answers,
// which faulty owners could supply as easily as withhold. A quiet one may have stopped long
// ago, and left the key to one that nobody has asked.
func (n *Node) spared(now time.Time, l *lookup, d debt) bool {
	return len(d.silent) > 0 && !l.held && !l.stale && !slices.ContainsFunc(d.silent, func(m *cert.Certificate) bool {
		return l.quiet(m) || !hasKey(l.asked, m.Key) || !n.absent.of(now, m).failed()
	})
}

// isShortcut reports whether f comes straight from an origin that takes us for an owner.
func isShortcut(from *cert.Certificate, f *Forward) bool {
	return f.Level == 0 && f.Kind == Query && from.Peer == f.Origin.Peer
}
