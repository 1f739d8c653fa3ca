package admission

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

const (
	ledgerVersion = 1
	// maxRegistrations bounds those that the authority has confirmed, and again those
	// that it has yet to.
	maxRegistrations = 1 << 14
	maxPerSource     = 2 * batchSize
	maxEvaluations   = 1 << 14
)

// A claim is what a ticket says. A peer may hold tickets for many addresses, and none
// of them takes the place of another: only the authority knows which was used.
type claim struct {
	peer    peer.ID
	address Address
}

func (t *Ticket) claim() claim { return claim{t.Peer, t.Address} }

// tickets holds the latest ticket for each claim.
type tickets map[claim]*Ticket

func (ts tickets) put(t *Ticket) {
	if !ts.covers(t) {
		ts[t.claim()] = t
	}
}

func (ts tickets) covers(t *Ticket) bool {
	old := ts[t.claim()]
	return old != nil && !t.Expires.After(old.Expires)
}

// A source is whose room a ticket takes until it is confirmed: that of the member that
// sent it, or of the address that showed it. Unused tickets cost next to nothing.
type source struct {
	member  peer.ID
	address Address
}

// A ledger is what a voter remembers. It is safe for concurrent use.
type ledger struct {
	path    string
	network peer.ID

	mu          sync.Mutex
	evaluations vote.Evaluations[peer.ID]
	confirmed   tickets
	unconfirmed map[source]tickets
}

type ledgerFile struct {
	Version       int
	Network       peer.ID
	Evaluations   []evaluation
	Registrations [][]byte
}

type evaluation struct {
	Peer   peer.ID
	Weight float64
}

func openLedger(c *cert.Charter, path string) (*ledger, error) {
	l := &ledger{
		path: path, network: c.Network, evaluations: vote.Evaluations[peer.ID]{},
		confirmed: tickets{}, unconfirmed: map[source]tickets{},
	}
	f, err := atomicfile.LoadJSON[ledgerFile](path, ledgerVersion)
	if errors.Is(err, atomicfile.ErrDamaged) {
		log.Errorf("%s: this voter starts afresh, and the other registrars still have the registrations", atomicfile.SetAside(path))
		return l, nil
	} else if err != nil || f.Network != c.Network {
		return l, err
	}
	for _, e := range f.Evaluations {
		l.evaluations[e.Peer] = e.Weight
	}
	// The file does not say which were confirmed. The next sweep drops the others.
	for _, raw := range f.Registrations {
		if t, err := OpenTicket(c, raw); err == nil {
			l.confirmed.put(t)
		}
	}
	return l, nil
}

// save needs l.mu held.
func (l *ledger) save() {
	f := ledgerFile{Version: ledgerVersion, Network: l.network}
	for id, weight := range l.evaluations {
		f.Evaluations = append(f.Evaluations, evaluation{id, weight})
	}
	for _, t := range l.held() {
		f.Registrations = append(f.Registrations, t.raw)
	}
	if err := atomicfile.SaveJSON(l.path, f); err != nil {
		log.Errorw("cannot save the evaluations and registrations", "err", err)
	}
}

func (l *ledger) decide(self peer.ID, panel []peer.ID, votes map[peer.ID]bool, full bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	admit := l.evaluations.Decide(self, panel, votes, full)
	for id := range l.evaluations {
		if len(l.evaluations) <= maxEvaluations {
			break
		}
		delete(l.evaluations, id)
	}
	if slices.Contains(slices.Collect(maps.Values(votes)), !admit) {
		l.save()
	}
	return admit
}

// add keeps tickets that may or may not have been used.
func (l *ledger) add(from source, offered ...*Ticket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	changed := false
	for _, t := range offered {
		if l.confirmed.covers(t) || l.unconfirmed[from].covers(t) {
			continue
		}
		if l.unconfirmed[from][t.claim()] == nil && !l.makeRoom(from) {
			break
		}
		changed = changed || !l.holds(t)
		if l.unconfirmed[from] == nil {
			l.unconfirmed[from] = tickets{}
		}
		l.unconfirmed[from].put(t)
	}
	if changed {
		l.save()
	}
}

// makeRoom reports whether a source may have one ticket more, if need be at the cost of
// the source with the most. It needs l.mu held.
func (l *ledger) makeRoom(from source) bool {
	own, total := len(l.unconfirmed[from]), 0
	if own >= maxPerSource {
		return false
	}
	var largest tickets
	for _, ts := range l.unconfirmed {
		total += len(ts)
		if len(ts) > len(largest) {
			largest = ts
		}
	}
	if total < maxRegistrations {
		return true
	} else if len(largest) > own+1 {
		for c := range largest {
			delete(largest, c)
			return true
		}
	}
	return false
}

// holds needs l.mu held.
func (l *ledger) holds(t *Ticket) bool {
	for _, ts := range l.unconfirmed {
		if ts.covers(t) {
			return true
		}
	}
	return l.confirmed.covers(t)
}

// settle notes which tickets the authority has confirmed, and drops the void ones.
func (l *ledger) settle(confirmed, void []*Ticket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range void {
		l.drop(t)
	}
	for _, t := range confirmed {
		l.drop(t)
		if len(l.confirmed) < maxRegistrations {
			l.confirmed.put(t)
		}
	}
	maps.DeleteFunc(l.unconfirmed, func(_ source, ts tickets) bool { return len(ts) == 0 })
	if len(void) > 0 {
		l.save()
	}
}

// drop spares a later ticket with the same claim. It needs l.mu held.
func (l *ledger) drop(t *Ticket) {
	from := func(ts tickets) {
		if held := ts[t.claim()]; held != nil && !held.Expires.After(t.Expires) {
			delete(ts, t.claim())
		}
	}
	from(l.confirmed)
	for _, ts := range l.unconfirmed {
		from(ts)
	}
}

// held needs l.mu held.
func (l *ledger) held() tickets {
	all := maps.Clone(l.confirmed)
	for _, ts := range l.unconfirmed {
		for _, t := range ts {
			all.put(t)
		}
	}
	return all
}

func (l *ledger) all() []*Ticket {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.held()))
}

func (l *ledger) at(address Address) []*Ticket {
	return slices.DeleteFunc(l.all(), func(t *Ticket) bool { return t.Address != address })
}
