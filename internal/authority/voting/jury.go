package voting

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

// verdictTimeout leaves a part of the caller's patience for the rest.
const verdictTimeout = member.CallTimeout - serve.ProbeTimeout - time.Second

// nearby returns the first members along keys that have ever been running.
func nearby(tx *storage.Tx, keys iter.Seq[string]) (contacts []cert.Contact) {
	for key := range keys {
		var state pb.ContactState
		m, _ := registry.RecordOf(tx, registry.Holder(tx, cert.Key(key)))
		if !m.Active() || m.Key != cert.Key(key) || !tx.Get(storage.ContactsBucket, registry.ContactKey(m.Certificate), &state) {
			continue
		}
		if contact, err := tx.Verifier.Contact(state.Contact); err == nil {
			contacts = append(contacts, contact)
		}
		if len(contacts) == 2*tx.Charter.K {
			break
		}
	}
	return contacts
}

// jurors returns the k nearest on the two sides that are running.
func (v *Votes) jurors(ctx context.Context, before, after []cert.Contact) (jurors []cert.Contact) {
	ctx, cancel := context.WithTimeout(ctx, serve.ProbeTimeout)
	defer cancel()
	running := func(c cert.Contact) func() bool {
		reached := make(chan bool, 1)
		go func() { reached <- frame.Dial(ctx, v.server.Host, c.AddrInfo()) == nil }()
		return func() bool { return <-reached }
	}
	for i, side := range [][]cert.Contact{before, after} {
		var dials []func() bool
		for _, c := range side {
			dials = append(dials, running(c))
		}
		for j, c := range side {
			seated := slices.ContainsFunc(jurors, func(other cert.Contact) bool { return other.Peer == c.Peer })
			if len(jurors) < v.server.Founding.K/(2-i) && !seated && dials[j]() {
				jurors = append(jurors, c)
			}
		}
	}
	return jurors
}

// verdicts are what the jurors have said of one ticket.
type verdicts struct {
	jurors []peer.ID
	votes  map[peer.ID]bool
	// shown are the peers that they say are registered at the address.
	shown map[peer.ID]bool
}

// collect asks the jurors ourselves, or the newcomer would bring only what suits it.
func (v *Votes) collect(ctx context.Context, t *admission.Ticket, jurors []cert.Contact) verdicts {
	ctx, cancel := context.WithTimeout(ctx, verdictTimeout)
	defer cancel()
	said := verdicts{votes: map[peer.ID]bool{}, shown: map[peer.ID]bool{}}
	var asking sync.WaitGroup
	var mu sync.Mutex
	for _, juror := range jurors {
		said.jurors = append(said.jurors, juror.Peer)
		asking.Go(func() {
			aye, voted, shown := admission.Verdict(ctx, v.server.Host, v.server.Latest().Charter, t, juror)
			mu.Lock()
			defer mu.Unlock()
			if voted {
				said.votes[juror.Peer] = aye
			}
			for _, registration := range shown {
				said.shown[registration.Peer] = true
			}
		})
	}
	asking.Wait()
	return said
}

// carried weighs the verdicts as a member would, by evaluations of our own. It adds the
// jurors' stored ones to those that it is given, and brings them up to date.
func carried(tx *storage.Tx, address admission.Address, said verdicts, evaluations vote.Evaluations[peer.ID]) bool {
	held := 0
	for id := range said.shown {
		if registry.Registered(tx, id, address) {
			held++
		}
	}
	for _, id := range said.jurors {
		var stored pb.Evaluation
		if _, newer := evaluations[id]; !newer && tx.Get(storage.EvaluationsBucket, string(id), &stored) {
			evaluations[id] = stored.Weight
		}
	}
	return evaluations.Decide(tx.Charter.Network, said.jurors, said.votes, held >= tx.Charter.PerAddress)
}
