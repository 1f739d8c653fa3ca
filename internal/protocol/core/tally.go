package core

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A tally is what a lookup's answers add up to.
type tally struct {
	// members are those whom the request is for, as far as we can tell.
	members []*cert.Certificate
	// answered counts the members that have, and for a survey also those just
	// outside the range.
	answered int
	// complete says that nobody who has been named is still to answer.
	complete bool
	// plausible says that the members are not too far apart to be all of them.
	plausible bool
	// reached says that the addressee of a unicast has answered.
	reached bool
}

func (t tally) majority() bool { return 2*t.answered > len(t.members) }

func (n *Node) tally(now time.Time, l *lookup) tally {
	r := l.request
	pick := func(members []*cert.Certificate) []*cert.Certificate {
		if r.Kind != Survey {
			return Window(n.cfg.Params.K, members, r.Target)
		}
		return sortFrom(r.Target, slices.DeleteFunc(members, func(m *cert.Certificate) bool { return !r.keys().Contains(m.Key) }))
	}
	if l.table != n.table {
		l.table, l.near = n.table, slices.Clone(n.table.Neighbours())
		if !n.cfg.Self.Client {
			l.near = append(l.near, n.cfg.Self)
		}
		l.near = pick(l.near)
	}
	known := pick(slices.Concat(l.responders(), l.near))
	var named []*cert.Certificate
	if !l.local {
		for _, a := range l.answers {
			for _, m := range a.Window {
				if r.Kind == Survey || !slices.Contains(named, m) { // most name the same
					named = append(named, m)
				}
			}
		}
		named = slices.DeleteFunc(sortFrom(r.Target, named), func(m *cert.Certificate) bool { return n.void(now, m) })
	}

	// One word is enough to make us wait for a member, since it may be the only
	// honest one. It takes a vote to list a silent member, since it may be long gone.
	silent := func(m *cert.Certificate) bool { return l.answer(m) == nil }
	t := tally{complete: len(l.answers) > 0 && !slices.ContainsFunc(pick(slices.Concat(known, named)), silent)}
	named = slices.DeleteFunc(named, func(m *cert.Certificate) bool { return !silent(m) || !l.vouched(m) })
	t.members = pick(slices.Concat(known, named))

	if r.Kind == Survey {
		t.answered, t.plausible = len(l.answers), true
		return t
	}
	for _, m := range t.members {
		if !silent(m) {
			t.answered++
			t.reached = t.reached || r.Kind == Unicast && m.Key == r.Target
		}
	}
	t.plausible = l.local || n.dense(t.members)
	return t
}

// dense reports whether a window is about as tight as our own neighbourhood.
// Colluders who name only each other, being a share f of the members, make one
// about 1/f times too wide. Named keys may cluster anyhow, so no window of
// them is dense.
func (n *Node) dense(window []*cert.Certificate) bool {
	p := n.cfg.Params
	if p.NamedKeys || len(window) < p.K || n.table.rings[0].whole || n.cfg.Self.Client {
		return false
	}
	return Range{window[0].Key, window[p.K-1].Key}.width() <= n.table.widestWindow()
}

// vouched reports whether more answers name m than pass over its place.
func (l *lookup) vouched(m *cert.Certificate) bool {
	votes := 0
	for _, a := range l.answers {
		switch w := a.Window; {
		case len(w) == 0 || !(Range{w[0].Key, w[len(w)-1].Key}).Contains(m.Key):
		case hasKey(w, m.Key):
			votes++
		default:
			votes--
		}
	}
	return votes > 0
}

// answer returns the answer of the member with m's key, if there is one.
func (l *lookup) answer(m *cert.Certificate) *Answer {
	if i := slices.IndexFunc(l.answers, func(a *Answer) bool { return a.Responder.Key == m.Key }); i >= 0 {
		return l.answers[i]
	}
	return nil
}

func (l *lookup) responders() []*cert.Certificate {
	members := make([]*cert.Certificate, len(l.answers), len(l.answers)+1)
	for i, a := range l.answers {
		members[i] = a.Responder
	}
	return members
}
