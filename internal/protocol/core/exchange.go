package core

import (
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is the exchange of Ask and Tell, which is at once the probe that
// keeps a neighbour alive and the comparison of lists that finds new ones.

func (m *membership) receive(now time.Time, from *cert.Certificate, msg Message) error {
	before := m.wanted
	switch msg := msg.(type) {
	case *Ask:
		if len(msg.Spans) > cert.VectorSize || len(msg.Known) > MaxKnown {
			return fmt.Errorf("%w: too many spans or fingerprints", ErrLimit)
		}
		m.asked(now, from, msg)
	case *Tell:
		if len(msg.Members) > MaxTold {
			return fmt.Errorf("%w: too many members", ErrLimit)
		}
		m.told(now, from, msg)
	case *Bye:
		if e := m.entryOf(from); e != nil {
			m.bye(now, e)
		}
	}
	if e, _ := m.find(from.Key); e != nil && m.wanted == before && !m.searching {
		m.wake = earlier(m.wake, e.due) // a routine probe moves no other timer
	} else {
		m.step(now)
	}
	return nil
}

func (m *membership) ask(now time.Time, e *entry) {
	if e.asked.IsZero() {
		e.nonce, e.full, e.again = m.n.cfg.Rand.Uint64(), e.digest == 0, false
	} else {
		e.misses++ // and the nonce stays, so that a late answer still counts
	}
	e.asked, e.rested, e.due = now, now.Add(m.patience()), now.Add(m.n.cfg.AskTimeout)
	ask := &Ask{Nonce: e.nonce, Digest: m.n.table.digest(), Full: e.digest == 0 && !m.n.cfg.Self.Client}
	if ask.Full {
		ask.Spans = m.wanted.spans()
		ask.Known = make([]uint32, 0, len(m.entries)+len(m.failed))
		for _, other := range m.entries {
			ask.Known = append(ask.Known, fingerprint(other.Key, e.nonce))
		}
		for _, f := range m.failed {
			ask.Known = append(ask.Known, fingerprint(f.key, e.nonce))
		}
		ask.Known = ask.Known[:min(len(ask.Known), MaxKnown)]
	}
	m.n.send(e.Certificate, ask)
}

func (m *membership) asked(now time.Time, from *cert.Certificate, ask *Ask) {
	// Answer from the table as it was: the sender is about to displace members
	// that it may well want.
	tell, whole := &Tell{Nonce: ask.Nonce}, true
	if ask.Full && !m.n.cfg.Self.Client { // whose entries are nobody's business
		tell.Members, whole = m.tell(now, from, ask)
	}
	known, _ := m.find(from.Key)
	if e := m.heard(now, from); e != nil && e.asked.IsZero() && (known == nil || e.digest == ask.Digest) {
		e.due = m.nextProbe(now) // its probe serves for ours
	}
	if whole {
		tell.Digest = m.n.table.digest()
	}
	m.n.send(from, tell)
}

// tell returns the members for a full Ask, and whether they are all. An asker
// that has drawn too many gets none, and asks again at its next probe.
func (m *membership) tell(now time.Time, from *cert.Certificate, ask *Ask) (members []*cert.Certificate, whole bool) {
	if !m.n.routes.accounts.byPeer[from.Peer].affords(now, forTells, toldMembers.price(MaxTold), relayBurst) {
		return nil, false
	}
	news := m.n.table.news(from, ask)
	members = news[:min(len(news), MaxTold)]
	if len(members) > 0 { // most draw nothing, and need no account
		m.n.routes.open(now, from.Peer).meters[forTells].spend(now, toldMembers.price(len(members)))
	}
	return members, len(members) == len(news)
}

// news returns the neighbours that the asker lacks and would take.
func (t *Table) news(asker *cert.Certificate, ask *Ask) []*cert.Certificate {
	var news []*cert.Certificate
	for _, c := range t.Neighbours() {
		if c.Key != asker.Key && useful(asker, ask.Spans, c) && !slices.Contains(ask.Known, fingerprint(c.Key, ask.Nonce)) {
			news = append(news, c)
		}
	}
	if len(news) < 2*t.params.K {
		return news
	}
	return NewTable(t.params, asker, news).Neighbours()
}

func (m *membership) told(now time.Time, from *cert.Certificate, tell *Tell) {
	e, _ := m.find(from.Key)
	if e == nil || e.Peer != from.Peer || e.asked.IsZero() || e.nonce != tell.Nonce {
		// Late or unasked for: it proves the sender alive, and no more.
		m.heard(now, from)
		return
	}
	e.roundTrip = 0
	if e.misses == 0 {
		e.roundTrip = now.Sub(e.asked)
		m.n.rtt.add(e.roundTrip)
	}
	wasFull, changed := e.full, e.digest != 0 && e.digest != tell.Digest
	e.asked, e.due = time.Time{}, m.nextProbe(now)
	switch {
	case wasFull && len(m.failed) == 0: // otherwise it kept back whom we had given up on
		e.digest = tell.Digest
	case changed || e.again:
		e.digest, e.due = 0, e.rested
	}
	m.confirm(e, from)
	before := m.wanted
	m.consider(now, tell.Members)
	if tell.Digest == 0 && m.wanted != before {
		e.due = now // it has more, and what it gave was of use
	}
}

// digest is never zero. It need not resist attack: a member that fakes its own
// only withholds what it could withhold anyway.
func (t *Table) digest() uint64 {
	var sum uint64
	for _, c := range t.members {
		sum += hashKey(c.Key, 0)
	}
	return sum | 1
}

// fingerprint is salted so that two keys do not collide twice running.
func fingerprint(key cert.Key, nonce uint64) uint32 { return uint32(hashKey(key, nonce) >> 32) }

// hashKey is 64-bit FNV-1a from a salted start, then the SplitMix64 finaliser.
// It is written out because hash/fnv cannot be salted and allocates.
func hashKey(key cert.Key, salt uint64) uint64 {
	h := 0xcbf29ce484222325 ^ salt
	for i := range len(key) {
		h = (h ^ uint64(key[i])) * 0x100000001b3
	}
	h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>27) * 0x94d049bb133111eb
	return h ^ h>>31
}
