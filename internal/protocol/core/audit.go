package core

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const maxAcquaintances = 64

// An audit looks beyond the table, for faults that neighbours cannot mend
// because none of them is on the right side: a partition, or colluders who have
// crowded every honest name out of a join. It goes back to old acquaintances,
// asks them, and has them route an announcement to our key.
//
// That would be most of an idle member's traffic. So while the table stands still and
// the authority's list bears it out, an audit asks one, and announces nothing.
type audit struct {
	// acquaintances are introducers and evicted neighbours, oldest first.
	acquaintances []*cert.Certificate
	due           time.Time
	digest        uint64 // of the table at the last audit
	// heralds will carry an announcement once the search has settled.
	heralds []*cert.Certificate
}

func (m *membership) auditInterval() time.Duration {
	if len(m.n.table.Neighbours()) == 0 {
		return m.n.cfg.AskTimeout
	}
	return 2 * m.n.cfg.ProbeInterval
}

func (m *membership) remember(c *cert.Certificate) {
	known := slices.DeleteFunc(m.audit.acquaintances, func(a *cert.Certificate) bool { return a.Peer == c.Peer })
	m.audit.acquaintances = append(known[max(0, len(known)+1-maxAcquaintances):], c)
}

func (m *membership) introduce(now time.Time, introducers []*cert.Certificate) {
	if m.n.cfg.Self.Client {
		m.prefer(now, introducers)
	} else {
		for _, c := range introducers {
			m.remember(c)
		}
		m.approach(now, introducers, m.n.cfg.Params.K/2)
	}
	m.audit.due = now.Add(m.jitter(2 * m.n.cfg.ProbeInterval))
	m.step(now)
}

func (m *membership) runAudit(now time.Time) {
	if m.n.cfg.Self.Client {
		m.recall(now)
	} else {
		m.audit.acquaintances = slices.DeleteFunc(m.audit.acquaintances, func(c *cert.Certificate) bool { return m.n.void(now, c) })
		strangers := m.shuffled(slices.DeleteFunc(slices.Clone(m.audit.acquaintances), m.n.table.has))
		count, before := m.n.cfg.Params.K, m.audit.digest
		m.audit.digest = m.n.table.digest()
		if m.audit.digest == before && m.borneOut() {
			count = 1
		}
		m.approach(now, strangers[:min(len(strangers), count)], 1)
	}
	m.audit.due = now.Add(m.jitter(m.auditInterval()))
}

// borneOut reports whether the authority lists us, between members that are all in the
// table. Those are all whom an announcement could reach.
func (m *membership) borneOut() bool {
	n := m.n
	l := n.consult(n.cfg.Self.Key, 2*n.cfg.Params.K)
	up := slices.DeleteFunc(l.listed, func(c *cert.Certificate) bool { return n.presumedDown(&l, c) })
	listed := Window(2*n.cfg.Params.K, up, n.cfg.Self.Key)
	lacking := func(c *cert.Certificate) bool { return !n.table.has(c) }
	return len(listed) > 1 && hasKey(listed, n.cfg.Self.Key) && !slices.ContainsFunc(listed, lacking)
}

// approach has the given members asked whether or not they fit in the table,
// and picks some of them as heralds.
func (m *membership) approach(now time.Time, members []*cert.Certificate, heralds int) {
	var strangers []*cert.Certificate
	for _, c := range members {
		if e := m.add(now, c); e != nil && !e.confirmed {
			e.introducer = true
			strangers = append(strangers, c)
		}
	}
	if len(strangers) > 0 {
		m.rebuild()
		m.audit.heralds = m.shuffled(strangers)[:min(len(strangers), heralds)]
	}
}

// announce sends an announcement through each herald that the search did not
// make a neighbour. One that it did is already compared with us.
func (m *membership) announce(now time.Time) {
	n := m.n
	heralds := slices.DeleteFunc(m.audit.heralds, func(c *cert.Certificate) bool { return n.table.has(c) || m.hasFailed(c.Key) })
	m.audit.heralds = nil
	if len(heralds) == 0 || m.borneOut() {
		return
	}
	request := n.sign(Request{ID: n.cfg.Rand.Uint64(), Kind: Announce, Target: n.cfg.Self.Key, Expires: now.Add(lifetime)})
	for _, c := range heralds {
		n.send(c, &Forward{Request: request, Level: Entry, Hops: 1})
	}
}

func (m *membership) shuffled(members []*cert.Certificate) []*cert.Certificate {
	m.n.cfg.Rand.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return members
}
