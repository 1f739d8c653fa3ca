package authority

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

// This file is the authority's part in open admission: it gives a newcomer a
// ticket, and a certificate if the members' verdicts on that ticket allow.

const (
	ticketLifetime = time.Minute
	// juryTerm is how long an address keeps its jury, so that nobody can roll for
	// accomplices there.
	juryTerm = 24 * time.Hour
	// verdictTimeout leaves a part of the caller's patience for the rest.
	verdictTimeout = callTimeout - probeTimeout - time.Second
)

func (s *server) apply(ctx context.Context, c caller, stood bool) (g *pb.Grant, err error) {
	address, ok := admission.AddressOf(c.addr)
	if !ok {
		return nil, refusal(pb.Refusal_UNSUPPORTED)
	}
	var ticket *admission.Ticket
	var before, after []cert.Contact
	err = s.store.Update(func(tx store.Tx) error {
		if ticket, err = s.ticket(tx, c, address); err != nil {
			return err
		}
		if stood {
			before, after = s.nearby(tx, tx.Before(keysBucket, string(ticket.Jury))), s.nearby(tx, tx.Around(keysBucket, string(ticket.Jury)))
		} else if g, err = s.grant(tx, nil); err == nil {
			g.Ticket = ticket.Bytes()
		}
		return err
	})
	if err != nil || g != nil {
		return g, err
	}

	v := s.collect(ctx, ticket, s.jurors(ctx, before, after))
	err = s.store.Update(func(tx store.Tx) error {
		var state pb.AddressState
		if tx.Get(addressesBucket, string(address), &state); !slices.Equal(state.Ticket, ticket.Bytes()) {
			return nil // a call alongside has spent it
		}
		if state.Ticket = nil; s.carried(tx, v) {
			// The slot is drawn only now. Were jurors to judge their own neighbours, a
			// stretch of liars would let in only liars, and grow.
			former, err := s.member(tx, c.id)
			if err != nil {
				return err
			}
			m, err := s.admit(tx, c, s.slotFor(tx, former))
			if err != nil {
				return err
			}
			state.Members, state.Admitted = append(state.Members, []byte(c.id)), state.Admitted+1
			if g, err = s.grant(tx, m.Certificate); err != nil {
				return err
			}
		}
		if tx.Put(addressesBucket, string(address), &state); state.Admitted == 0 {
			tx.Delete(addressesBucket, string(address))
		}
		return nil
	})
	if err == nil && g == nil {
		err = refusal(pb.Refusal_VOTED_DOWN)
	}
	return g, err
}

// ticket returns the caller's ticket, made now if it has none. An address has one
// out at a time: votes that overlapped could each pass by a different majority.
func (s *server) ticket(tx store.Tx, c caller, address admission.Address) (*admission.Ticket, error) {
	var state pb.AddressState
	tx.Get(addressesBucket, string(address), &state)
	if out, err := admission.OpenTicket(s.charter, state.Ticket); err == nil && time.Now().Before(out.Expires) {
		if out.Peer != c.id {
			return nil, refusal(pb.Refusal_ADDRESS_BUSY)
		}
		return out, nil
	}
	voters := 0
	for range tx.Around(contactsBucket, "") {
		if voters++; voters == s.charter.Registrars {
			break
		}
	}
	state.Members = slices.DeleteFunc(state.Members, func(id []byte) bool { return !s.stands(tx, peer.ID(id)) })
	switch {
	case voters < s.charter.Registrars:
		return nil, refusal(pb.Refusal_TOO_FEW_VOTERS)
	case len(state.Members) >= s.charter.PerAddress && !storedSettings(tx).NoAddressCap:
		return nil, refusal(pb.Refusal_ADDRESS_FULL)
	}
	jury := hmac.New(sha256.New, s.secret("juries"))
	fmt.Fprint(jury, address, " ", state.Admitted, " ", time.Now().UnixMilli()/juryTerm.Milliseconds())
	ticket, err := admission.SignTicket(s.key, admission.Ticket{Peer: c.id, Address: address, Jury: cert.Key(jury.Sum(nil)), Expires: time.Now().Add(ticketLifetime)})
	if err == nil {
		state.Ticket = ticket.Bytes()
		tx.Put(addressesBucket, string(address), &state)
	}
	return ticket, err
}

// nearby returns the first members along keys that have ever been running.
func (a *Authority) nearby(tx store.Tx, keys iter.Seq[string]) (contacts []cert.Contact) {
	for key := range keys {
		var state pb.ContactState
		m, _ := a.member(tx, holder(tx, cert.Key(key)))
		if !m.active() || m.Key != cert.Key(key) || !tx.Get(contactsBucket, contactKey(m.Certificate), &state) {
			continue
		}
		if contact, err := a.verifier.Contact(state.Contact); err == nil {
			contacts = append(contacts, contact)
		}
		if len(contacts) == 2*a.charter.K {
			break
		}
	}
	return contacts
}

// jurors returns the k nearest on the two sides that are running.
func (s *server) jurors(ctx context.Context, before, after []cert.Contact) (jurors []cert.Contact) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	running := func(c cert.Contact) func() bool {
		reached := make(chan bool, 1)
		go func() { reached <- frame.Dial(ctx, s.host, c.AddrInfo()) == nil }()
		return func() bool { return <-reached }
	}
	for i, side := range [][]cert.Contact{before, after} {
		var dials []func() bool
		for _, c := range side {
			dials = append(dials, running(c))
		}
		for j, c := range side {
			seated := slices.ContainsFunc(jurors, func(other cert.Contact) bool { return other.Peer == c.Peer })
			if len(jurors) < s.charter.K/(2-i) && !seated && dials[j]() {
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
func (s *server) collect(ctx context.Context, t *admission.Ticket, jurors []cert.Contact) verdicts {
	ctx, cancel := context.WithTimeout(ctx, verdictTimeout)
	defer cancel()
	v := verdicts{votes: map[peer.ID]bool{}, shown: map[peer.ID]bool{}}
	var asking sync.WaitGroup
	var mu sync.Mutex
	for _, juror := range jurors {
		v.jurors = append(v.jurors, juror.Peer)
		asking.Go(func() {
			aye, voted, shown := admission.Verdict(ctx, s.host, s.charter, t, juror)
			mu.Lock()
			defer mu.Unlock()
			if voted {
				v.votes[juror.Peer] = aye
			}
			for _, registration := range shown {
				v.shown[registration.Peer] = true
			}
		})
	}
	asking.Wait()
	return v
}

// carried weighs the verdicts as a member would, by evaluations of our own.
func (s *server) carried(tx store.Tx, v verdicts) bool {
	maps.DeleteFunc(v.shown, func(id peer.ID, _ bool) bool { return !s.stands(tx, id) })
	evaluations := vote.Evaluations[peer.ID]{}
	for _, id := range v.jurors {
		if e := new(pb.Evaluation); tx.Get(evaluationsBucket, string(id), e) {
			evaluations[id] = e.Weight
		}
	}
	admit := evaluations.Decide(s.charter.Network, v.jurors, v.votes, len(v.shown) >= s.charter.PerAddress)
	for id, weight := range evaluations {
		tx.Put(evaluationsBucket, string(id), &pb.Evaluation{Weight: weight})
	}
	return admit
}

// stands reports whether a peer counts against its address.
func (a *Authority) stands(tx store.Tx, id peer.ID) bool {
	m, _ := a.member(tx, id)
	return m.active() && time.Now().Before(m.vacantFrom())
}

func (s *server) standing(c caller, peers [][]byte) (standing []bool, err error) {
	if len(peers) > maxStanding {
		return nil, refusal(pb.Refusal_UNSUPPORTED)
	}
	err = s.store.View(func(tx store.Tx) error {
		if _, err := s.activeMember(tx, c.id); err != nil {
			return err
		}
		for _, id := range peers {
			standing = append(standing, s.stands(tx, peer.ID(id)))
		}
		return nil
	})
	return standing, err
}
