package core

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file chooses a client's entry members. They are the first of its draws
// that answer, so no member can do anything to gain a place but stay alive.

const (
	// minEntries are all faulty once in 16,384 if half of the members are.
	minEntries = 14
	maxDraws   = 128
)

// A draw is a member that was introduced to a client.
type draw struct {
	*cert.Certificate
	silent bool // it has left or failed to answer, and waits for an audit
}

func (m *membership) maxEntries() int { return max(minEntries, 3*m.n.cfg.Params.K) }

// entryOf returns the entry of c, and not just of its key, or nil.
func (m *membership) entryOf(c *cert.Certificate) *entry {
	if e, _ := m.find(c.Key); e != nil && e.Peer == c.Peer {
		return e
	}
	return nil
}

// prefer puts introducers, in their order, before all earlier draws. So each
// that answers replaces the oldest entry, and liars gain nothing by long life.
func (m *membership) prefer(now time.Time, introducers []*cert.Certificate) {
	all := make([]draw, 0, len(introducers)+len(m.draws))
	for _, c := range introducers {
		all = append(all, draw{Certificate: c})
	}
	all, m.draws = append(all, m.draws...), nil
	for _, d := range all {
		if e := m.entryOf(d.Certificate); e != nil {
			d.Certificate = e.Certificate
		} else if len(m.draws) >= maxDraws || d.Client || m.n.void(now, d.Certificate) {
			continue
		}
		if m.drawOf(d.Certificate) == nil {
			m.draws = append(m.draws, d)
		}
	}
}

func (m *membership) drawOf(c *cert.Certificate) *draw {
	if i := slices.IndexFunc(m.draws, func(d draw) bool { return d.Peer == c.Peer }); i >= 0 {
		return &m.draws[i]
	}
	return nil
}

// enlist makes candidates of the first draws. It goes further down only for
// those that keep it waiting, which still take their place if they answer.
func (m *membership) enlist(now time.Time) {
	room := m.maxEntries()
	for i := 0; i < len(m.draws) && room > 0; i++ {
		d := &m.draws[i]
		if d.silent {
			continue
		}
		e := m.entryOf(d.Certificate)
		if e == nil {
			e = m.add(now, d.Certificate)
		}
		if e == nil {
			d.silent = true
		} else if e.confirmed || e.asked.IsZero() || now.Before(e.asked.Add(m.patience())) {
			room--
		}
	}
}

// choose is rebuild for a client.
func (m *membership) choose() {
	var chosen []*cert.Certificate
	for i, d := range m.draws {
		switch e := m.entryOf(d.Certificate); {
		case e == nil:
		case len(chosen) == m.maxEntries():
			m.entries = slices.DeleteFunc(m.entries, func(other *entry) bool { return other == e })
		case e.confirmed:
			m.draws[i].Certificate = e.Certificate
			chosen = append(chosen, e.Certificate)
		}
	}
	n := m.n
	if t := NewTable(n.cfg.Params, n.cfg.Self, chosen); !slices.Equal(t.members, n.table.members) {
		n.table = t
	}
	m.wanted = n.table
}

// recall is a client's audit. It gives some silent draws another chance: one
// for each vacancy, and one besides.
func (m *membership) recall(now time.Time) {
	m.draws = slices.DeleteFunc(m.draws, func(d draw) bool { return d.silent && m.n.void(now, d.Certificate) })
	chances := 1 + m.maxEntries() - len(m.n.table.Neighbours())
	for _, i := range m.n.cfg.Rand.Perm(len(m.draws)) {
		if d := &m.draws[i]; d.silent && chances > 0 {
			d.silent = false
			chances--
		}
	}
}
