package catalogue

import (
	"errors"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// maxDoubts is how many runs one query asks about.
const maxDoubts = 32

// An audit follows a round of a search in which a true owner has not shown a provider that another answer has.
// That owner may be withholding, or the other may show a run that has ended: only the publisher's lease can tell.
// Nil stands for none.
type audit struct {
	search   *Search
	disputes map[peer.ID]*dispute
	// asked are the claims of the queries that are under way, and unasked those of later ones.
	asked, unasked []claim
	// dissenters are the owners that have left a provider out, and awaited those that have yet to say why.
	dissenters, awaited map[peer.ID]bool
}

// A dispute is all that has been shown of one provider.
type dispute struct {
	// claims prove the block, and are from the search. The late ones are from the audit.
	claims, late []claim
	leases       []excerpt
}

// A subject is what owners may disagree on.
type subject struct {
	publisher peer.ID
	run       Fingerprint
}

// newAudit disputes the providers that some owner has not shown. After a search by range, it disputes
// all such runs of the range, whatever blocks they have, so that its queries tell nothing of the block.
func newAudit(s *Search) *audit {
	a := &audit{search: s, disputes: map[peer.ID]*dispute{}, dissenters: map[peer.ID]bool{}}
	exact := s.asked.First == s.asked.Last
	subjectOf := func(c claim) subject {
		if exact {
			return subject{publisher: c.Peer}
		}
		return subject{c.Peer, c.run}
	}
	var shown, providers []claim
	owners, showers := map[peer.ID]bool{}, map[subject]map[peer.ID]bool{}
	for _, q := range s.places {
		for _, said := range q.answers {
			providers = append(providers, said.providers...)
			if exact {
				said.runs = slices.DeleteFunc(slices.Clone(said.providers), func(c claim) bool { return s.handed[c.Peer].Certificate != nil })
			}
			shown = append(shown, said.runs...)
			if !q.owns(said) {
				continue
			}
			owners[said.from.Peer] = true
			for _, c := range said.runs {
				if showers[subjectOf(c)] == nil {
					showers[subjectOf(c)] = map[peer.ID]bool{}
				}
				showers[subjectOf(c)][said.from.Peer] = true
			}
		}
	}
	doubted := map[subject]bool{}
	for _, c := range shown {
		if !doubted[subject{c.Peer, c.run}] && a.noteDissent(owners, showers[subjectOf(c)]) {
			doubted[subject{c.Peer, c.run}], a.disputes[c.Peer], a.unasked = true, new(dispute), append(a.unasked, c)
		}
	}
	for _, c := range providers {
		if d := a.disputes[c.Peer]; d != nil {
			d.claims = append(d.claims, c)
		}
	}
	return a
}

// noteDissent reports whether some owners are not among those that have shown something.
func (a *audit) noteDissent(owners, showers map[peer.ID]bool) bool {
	for owner := range owners {
		if !showers[owner] {
			a.dissenters[owner] = true
		}
	}
	return len(showers) < len(owners)
}

// next returns no query once all has been asked.
func (a *audit) next() (queries []records.Query) {
	if a == nil || len(a.unasked) == 0 {
		return nil
	}
	for silent := range a.awaited { // it may cost one wait, and not one for each query
		delete(a.dissenters, silent)
	}
	size := min(len(a.unasked), maxDoubts)
	a.asked, a.unasked, a.awaited = a.unasked[:size], a.unasked[size:], maps.Clone(a.dissenters)
	if len(a.awaited) == 0 {
		return nil
	}
	find := &pb.Find{First: a.search.asked.First, Last: a.search.asked.Last}
	for _, c := range a.asked {
		find.Doubts = append(find.Doubts, &pb.Item{Publisher: []byte(c.Peer), Run: c.run[:]})
	}
	for p := range records.Places {
		queries = append(queries, queryFor(p, find, 0, 0))
	}
	return queries
}

func (a *audit) satisfied() bool { return len(a.awaited) == 0 }

func (a *audit) take(from *cert.Certificate, raw []byte) {
	if from == nil || !a.awaited[from.Peer] {
		return
	}
	delete(a.awaited, from.Peer)
	var reply pb.RecordsReply
	if proto.Unmarshal(raw, &reply) != nil || len(reply.Found.GetLeases()) != len(a.asked) || len(reply.Found.Parcels) > maxDoubts {
		return
	}
	for i, c := range a.asked {
		if !a.note(c, reply.Found.Leases[i]) {
			return
		}
	}
	for _, proof := range reply.Found.Parcels {
		c, err := a.search.check(proof)
		if errors.Is(err, errBeside) {
			continue
		}
		if err != nil || a.disputes[c.Peer] == nil || !a.note(c, proof.Lease) {
			return
		}
		a.disputes[c.Peer].late = append(a.disputes[c.Peer].late, c)
	}
}

// note keeps a lease, if there is one. It reports false for a forgery.
func (a *audit) note(c claim, e *pb.Excerpt) bool {
	if e.GetStatement() == nil {
		return true
	}
	l, err := a.search.notary.open(leaseKind, c.Certificate, e, records.ReaderSlack)
	if err == nil {
		a.disputes[c.Peer].leases = append(a.disputes[c.Peer].leases, l)
	}
	return !errors.Is(err, cert.ErrForged)
}

// rulesOut reports whether leases have ended every run that has been shown of a provider.
func (a *audit) rulesOut(provider peer.ID) bool {
	if a == nil || a.disputes[provider] == nil {
		return false
	}
	d := a.disputes[provider]
	var endedBy uint64
	for _, c := range d.claims {
		ended, by := d.verdict(c)
		if !ended {
			return false
		}
		endedBy = max(endedBy, by)
	}
	// Nobody has been asked about a late one, so it takes a lease that is no older.
	return !slices.ContainsFunc(d.late, func(c claim) bool {
		ended, by := d.verdict(c)
		return !ended && by >= endedBy
	})
}

// verdict returns what the newest of the leases that can tell says of a run, and its number.
func (d *dispute) verdict(c claim) (ended bool, by uint64) {
	covers := func(b *branch) bool { return b.cover().has(c.run.Position()) }
	for _, l := range d.leases {
		switch {
		case l.Number <= by:
		case l.has(c.run) || !(&lease{Statement: l.Statement}).judges(c.number):
			ended, by = false, l.Number
		case l.Count == 0 || slices.ContainsFunc(l.branches, covers):
			ended, by = true, l.Number
		}
	}
	return ended, by
}
