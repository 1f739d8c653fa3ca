package admission

import (
	"maps"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

const (
	ledgerVersion    = 1
	maxRegistrations = 1 << 14
	maxEvaluations   = 1 << 14
)

// A ledger is what a voter remembers. It is safe for concurrent use.
type ledger struct {
	path    string
	network peer.ID

	mu            sync.Mutex
	evaluations   vote.Evaluations[peer.ID]
	registrations map[peer.ID]*Ticket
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
	l := &ledger{path: path, network: c.Network, evaluations: vote.Evaluations[peer.ID]{}, registrations: map[peer.ID]*Ticket{}}
	f, err := atomicfile.LoadJSON[ledgerFile](path, ledgerVersion)
	if err != nil || f.Network != c.Network {
		return l, err
	}
	for _, e := range f.Evaluations {
		l.evaluations[e.Peer] = e.Weight
	}
	for _, raw := range f.Registrations {
		if t, err := OpenTicket(c, raw); err == nil {
			l.registrations[t.Peer] = t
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
	for _, t := range l.registrations {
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

// add keeps each peer's latest ticket: one that leaves and comes back from another
// address counts there.
func (l *ledger) add(tickets ...*Ticket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	changed := false
	for _, t := range tickets {
		if old := l.registrations[t.Peer]; old == nil && len(l.registrations) < maxRegistrations || old != nil && t.Expires.After(old.Expires) {
			l.registrations[t.Peer], changed = t, true
		}
	}
	if changed {
		l.save()
	}
}

func (l *ledger) remove(tickets []*Ticket) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range tickets {
		if l.registrations[t.Peer] == t {
			delete(l.registrations, t.Peer)
		}
	}
	if len(tickets) > 0 {
		l.save()
	}
}

func (l *ledger) all() []*Ticket {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Values(l.registrations))
}

func (l *ledger) at(address Address) []*Ticket {
	return slices.DeleteFunc(l.all(), func(t *Ticket) bool { return t.Address != address })
}
