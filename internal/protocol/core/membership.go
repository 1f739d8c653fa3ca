package core

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	maxMisses = 3
	maxFailed = 1024
)

// membership keeps the table equal to its definition. Join and repair are one
// loop: ask each member that would be in the table for the members that would
// be too, until none is left to ask.
//
// Hearsay makes a candidate, and only a member's own word makes a neighbour.
// Nothing that one member says about another ever removes a neighbour, except
// by naming a certified nearer member, which must then answer for itself.
type membership struct {
	n *Node
	// entries holds neighbours, candidates and introducers, clockwise.
	entries []*entry
	// wanted is the table that we would have if every entry answered.
	wanted *Table
	// failed holds who lately left or did not answer, oldest first, so that
	// hearsay does not bring them straight back.
	failed     []failure
	departures departures
	audit      audit
	// draws are those from whom a client takes its entries, the preferred first.
	draws []draw

	searching bool
	wake      time.Time
}

type entry struct {
	*cert.Certificate
	confirmed  bool // it has spoken for itself
	introducer bool // to be asked even if it has no place in the table

	due    time.Time // of the next ask or, while one is out, of its time-out
	asked  time.Time // zero unless an ask is out
	rested time.Time // before this, nobody's leaving makes us ask again
	nonce  uint64
	full   bool // the ask that is out is for members
	again  bool // our table has lost a member since it went out
	misses int
	digest uint64 // of its table when it last told us all; zero to ask anew

	roundTrip time.Duration // of the last ask; zero if that had to be repeated
}

type failure struct {
	key   cert.Key
	until time.Time
}

func newMembership(now time.Time, n *Node) *membership {
	m := &membership{n: n, wanted: n.table}
	m.audit.due = now.Add(m.jitter(m.auditInterval()))
	m.wake = m.audit.due
	return m
}

// find returns the entry for key, or nil and where it would go.
func (m *membership) find(key cert.Key) (*entry, int) {
	i, ok := slices.BinarySearchFunc(m.entries, key, func(e *entry, key cert.Key) int {
		return clockwise(m.n.cfg.Self.Key, e.Key, key)
	})
	if ok {
		return m.entries[i], i
	}
	return nil, i
}

// add returns the entry for c, made now if there is none. It returns nil if c
// can have no place, has left too often, or another holds its key: the
// incumbent stays.
func (m *membership) add(now time.Time, c *cert.Certificate) *entry {
	if c.Key == m.n.cfg.Self.Key {
		m.n.conflict(now, m.n.cfg.Self, c)
	}
	if self := m.n.cfg.Self; c.Client || c.Key == self.Key || c.Peer == self.Peer || m.n.void(now, c) {
		return nil
	}
	e, i := m.find(c.Key)
	if e == nil {
		if m.departures.debt(now, c.Peer) > welcomeDebt {
			return nil
		}
		e = &entry{Certificate: c, due: now}
		m.entries = slices.Insert(m.entries, i, e)
	}
	if e.Peer != c.Peer {
		m.n.conflict(now, e.Certificate, c)
		return nil
	}
	return e
}

// consider makes candidates of those members that could enter the table.
func (m *membership) consider(now time.Time, members []*cert.Certificate) {
	if len(members) == 0 || m.n.cfg.Self.Client {
		return
	}
	before, spans := len(m.entries), m.wanted.spans()
	for _, c := range members {
		if useful(m.n.cfg.Self, spans, c) && !m.hasFailed(c.Key) {
			m.add(now, c)
		}
	}
	if len(m.entries) > before {
		m.rebuild()
	}
}

// heard notes that c itself has spoken, and returns its entry if it has one.
func (m *membership) heard(now time.Time, c *cert.Certificate) *entry {
	if m.n.cfg.Self.Client { // which takes only answers to its own asks
		e, _ := m.find(c.Key)
		if e == nil || !e.confirmed && e.Peer == c.Peer {
			return nil
		}
	}
	e := m.add(now, c)
	if e != nil {
		m.confirm(e, c)
	}
	return e
}

// confirm takes e's own word, which came with the certificate c.
func (m *membership) confirm(e *entry, c *cert.Certificate) {
	e.misses = 0
	if !e.confirmed || c.Expires.After(e.Expires) {
		e.Certificate, e.confirmed = c, true
		m.failed = slices.DeleteFunc(m.failed, func(f failure) bool { return f.key == c.Key })
		m.rebuild()
	}
}

// remove forgets e, and arranges to fill the room that it leaves.
func (m *membership) remove(now time.Time, e *entry) {
	// Those on the same lists know who comes next. The others are asked in
	// their turn, in case all of those withhold it.
	for _, r := range m.wanted.rings {
		if r.whole || !hasKey(r.members, e.Key) {
			continue
		}
		for _, c := range r.members[1:] {
			if other, _ := m.find(c.Key); other.asked.IsZero() {
				other.due = earlier(other.due, other.rested)
			} else {
				other.again = true
			}
		}
	}
	for _, other := range m.entries {
		other.digest, other.full = 0, false
	}
	m.entries = slices.DeleteFunc(m.entries, func(other *entry) bool { return other == e })
	if e.confirmed {
		m.departures.add(now, e.Peer)
	}
	if d := m.drawOf(e.Certificate); d != nil {
		d.silent = true
	}
	m.failed = append(m.failed[max(0, len(m.failed)+1-maxFailed):], failure{e.Key, now.Add(m.n.cfg.ProbeInterval)})
	m.rebuild()
}

func (m *membership) hasFailed(key cert.Key) bool {
	return slices.ContainsFunc(m.failed, func(f failure) bool { return f.key == key })
}

// rebuild derives both tables from the entries, and drops the entries that
// are in neither and owe us no answer.
func (m *membership) rebuild() {
	n := m.n
	if n.cfg.Self.Client {
		m.choose()
		return
	}
	all := append(make([]*cert.Certificate, 0, 1+len(m.entries)), n.cfg.Self)
	confirmed := append(make([]*cert.Certificate, 0, 1+len(m.entries)), n.cfg.Self)
	for _, e := range m.entries {
		all = append(all, e.Certificate)
		if e.confirmed {
			confirmed = append(confirmed, e.Certificate)
		}
	}
	if !slices.Equal(confirmed, n.table.members) {
		if t := newTable(n.cfg.Params, confirmed); !slices.Equal(t.members, n.table.members) {
			n.table = t
		}
	}
	m.wanted = n.table
	if len(all) > len(confirmed) {
		m.wanted = newTable(n.cfg.Params, all)
	}
	// Both tables are in the order of the entries.
	inTable, inWanted := n.table.Neighbours(), m.wanted.Neighbours()
	m.entries = slices.DeleteFunc(m.entries, func(e *entry) bool {
		keep := !e.confirmed && (e.introducer || !e.asked.IsZero())
		if len(inTable) > 0 && inTable[0] == e.Certificate {
			keep, inTable = true, inTable[1:]
		}
		if len(inWanted) > 0 && inWanted[0] == e.Certificate {
			keep, inWanted = true, inWanted[1:]
		}
		return !keep
	})
}

func (m *membership) unreachable(now time.Time, c *cert.Certificate) {
	e, _ := m.find(c.Key)
	switch {
	case e == nil || e.Peer != c.Peer:
		return
	case e.asked.IsZero() || !e.confirmed:
		e.due = now
	default: // a neighbour's three chances stay spread out
		e.due = earlier(e.due, e.asked.Add(m.patience()))
	}
	m.step(now)
}

// patience is how long an unanswered ask holds up a search.
func (m *membership) patience() time.Duration { return m.n.cfg.AskTimeout / 5 }

// step sends what is due, and works out when it is next needed.
func (m *membership) step(now time.Time) {
	for len(m.failed) > 0 && !now.Before(m.failed[0].until) {
		m.failed = m.failed[1:]
	}
	for e := m.overdue(now); e != nil; e = m.overdue(now) {
		if e.confirmed && !m.n.void(now, e.Certificate) {
			m.remember(e.Certificate)
		}
		m.remove(now, e)
	}
	if !now.Before(m.audit.due) {
		m.runAudit(now)
	}
	m.enlist(now)

	m.wake = m.audit.due
	awaited := 0
	for _, e := range m.entries {
		if patient := e.asked.Add(m.patience()); !e.confirmed && !e.asked.IsZero() && now.Before(patient) {
			awaited++
			m.wake = earlier(m.wake, patient)
		}
	}
	// Nearest first, and few at a time: near members know nearer ones, whose
	// names spare us asking the far ones at all.
	for i := range m.entries {
		e := m.entries[i/2]
		if i%2 == 1 {
			e = m.entries[len(m.entries)-1-i/2]
		}
		if !now.Before(e.due) {
			if !e.confirmed {
				if awaited >= 2*m.n.cfg.Params.K && !m.n.cfg.Self.Client { // enlist paces a client
					continue
				}
				awaited++
				m.wake = earlier(m.wake, now.Add(m.patience()))
			}
			m.ask(now, e)
		}
		m.wake = earlier(m.wake, earlier(e.due, e.Expires))
	}
	m.searching = awaited > 0
	if !m.searching {
		m.announce(now)
	}
}

// overdue returns an entry that has had its last chance, if there is one.
func (m *membership) overdue(now time.Time) *entry {
	for _, e := range m.entries {
		timedOut := !e.asked.IsZero() && !now.Before(e.due)
		if m.n.void(now, e.Certificate) || timedOut && (!e.confirmed || e.misses+1 >= maxMisses) {
			return e
		}
	}
	return nil
}

// nextProbe returns a time within the probe interval. Probes fall on a grid of
// our own, so that an idle node wakes seldom.
func (m *membership) nextProbe(now time.Time) time.Time {
	interval := m.n.cfg.ProbeInterval
	return m.n.born.Add((now.Sub(m.n.born) + m.jitter(interval)).Truncate(interval / 16))
}

// jitter returns a time between three quarters of d and d.
func (m *membership) jitter(d time.Duration) time.Duration {
	return d - time.Duration(m.n.cfg.Rand.Int64N(int64(d/4)+1))
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
