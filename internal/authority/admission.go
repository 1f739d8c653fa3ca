package authority

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the authority's part in open admission: it gives a newcomer a
// ticket, and a certificate if the members' verdicts on that ticket allow.
// Anyone may apply, so nothing is written until a newcomer is admitted.

const (
	ticketLifetime = time.Minute
	// juryTerm is how long an address keeps its jury, so that nobody can roll for
	// accomplices there.
	juryTerm = 24 * time.Hour
	// verdictTimeout leaves a part of the caller's patience for the rest.
	verdictTimeout = client.CallTimeout - probeTimeout - time.Second
	// endingSpreads is how long members may go on believing a certificate that has ended.
	endingSpreads = time.Minute

	// admissionsBucket has, by peer ID, a Ticket with only the address at which the peer
	// was last admitted: none if it came by an invitation of its own.
	admissionsBucket store.Bucket = "admissions"
)

// ballots holds the members' votes on newcomers. It is safe for concurrent use.
type ballots struct {
	server *server
	desk   desk
}

// newBallots returns one with no ticket out.
func newBallots(s *server) *ballots { return &ballots{server: s} }

// apply gives the caller a ticket, or the one that it has.
func (b *ballots) apply(c caller) (g *callpb.Grant, err error) {
	address, ok := admission.AddressOf(c.addr)
	if !ok {
		return nil, refusal(callpb.Refusal_UNSUPPORTED)
	}
	err = b.server.view(func(tx *txn) error {
		ticket, _ := b.desk.out(address)
		if ticket == nil {
			if ticket, err = b.ticket(tx, c, address); err != nil {
				return err
			}
		} else if ticket.Peer != c.id {
			// Votes that overlapped could each pass by a different majority.
			return refusal(callpb.Refusal_ADDRESS_BUSY)
		}
		if g, err = grantFor(tx, nil); err == nil {
			g.Ticket = ticket.Bytes()
		}
		return err
	})
	return g, err
}

func (b *ballots) ticket(tx *txn, c caller, address admission.Address) (*admission.Ticket, error) {
	voters := 0
	for range tx.Around(contactsBucket, "") {
		if voters++; voters == tx.charter.Registrars {
			break
		}
	}
	if voters < tx.charter.Registrars {
		return nil, refusal(callpb.Refusal_TOO_FEW_VOTERS)
	}
	state, _, err := roomAt(tx, address, c.id)
	if err != nil {
		return nil, err
	}
	jury := hmac.New(sha256.New, tx.secret("juries"))
	fmt.Fprint(jury, address, " ", state.Admitted, " ", time.Now().UnixMilli()/juryTerm.Milliseconds())
	return b.desk.issue(tx.term, state.Admitted, admission.Ticket{Peer: c.id, Address: address, Jury: cert.Key(jury.Sum(nil))})
}

// conclude spends the ticket of a caller who has been to its registrars.
func (b *ballots) conclude(ctx context.Context, c caller, secret []byte) (g *callpb.Grant, err error) {
	address, _ := admission.AddressOf(c.addr)
	ticket, admitted := b.desk.out(address)
	if ticket == nil || ticket.Peer != c.id {
		return nil, refusal(callpb.Refusal_VOTED_DOWN)
	}
	var before, after []cert.Contact
	err = b.server.view(func(tx *txn) error {
		before, after = nearby(tx, tx.Before(keysBucket, string(ticket.Jury))), nearby(tx, tx.Around(keysBucket, string(ticket.Jury)))
		return nil
	})
	if err != nil {
		return nil, err
	}
	v := b.collect(ctx, ticket, b.jurors(ctx, before, after))
	if !b.desk.spend(ticket) {
		return nil, refusal(callpb.Refusal_VOTED_DOWN)
	}
	var weights vote.Evaluations[peer.ID]
	err = b.server.update(func(tx *txn) error {
		weights = b.desk.unstored()
		var state pb.AddressState
		// Another server's vote for this address may have overlapped ours.
		if tx.Get(addressesBucket, string(address), &state); state.Admitted != admitted || !carried(tx, address, v, weights) {
			return refusal(callpb.Refusal_VOTED_DOWN)
		}
		if storedInvitation(tx, secret).GetCancelled() { // during the vote
			return refusal(callpb.Refusal_CANCELLED)
		}
		m, err := admitAt(tx, c.claimant, address)
		if err != nil {
			return err
		}
		for id, weight := range weights {
			tx.Put(evaluationsBucket, string(id), &pb.Evaluation{Weight: weight})
		}
		enrol(tx, c.id, profileBy(tx, c.id, secret), c.presence())
		g, err = grantFor(tx, m.Certificate)
		return err
	})
	if err == nil {
		weights = nil
	}
	b.desk.keepUnstored(weights)
	return g, err
}

func admitAt(tx *txn, c claimant, address admission.Address) (*member, error) {
	state, lapsed, err := roomAt(tx, address, c.id) // again, as the vote has taken time
	if err != nil {
		return nil, err
	}
	for _, m := range lapsed { // or it could check in, and be one too many
		dismiss(tx, m, Lapsed)
	}
	state.Members, state.Admitted, state.Ticket = append(state.Members, []byte(c.id)), state.Admitted+1, nil
	tx.Put(addressesBucket, string(address), state)
	noteAdmission(tx, c.id, address)
	former, err := recordOf(tx, c.id)
	if err != nil {
		return nil, err
	}
	// The slot is drawn only now. Were jurors to judge their own neighbours, a stretch of
	// liars would let in only liars, and grow.
	return admit(tx, c, slotFor(tx, c.id, former))
}

// roomAt refuses a newcomer that cannot have a place at the address now. It returns the
// address's state with only those who hold one, and those who have lost theirs by
// letting their certificates run out.
func roomAt(tx *txn, address admission.Address, newcomer peer.ID) (state *pb.AddressState, lapsed []*member, err error) {
	ending := func(m *member) bool { return m != nil && time.Since(time.UnixMilli(m.state.Ended)) < endingSpreads }
	switch former, err := recordOf(tx, newcomer); {
	case err != nil:
		return nil, nil, err
	case former != nil && former.state.Revoked, tx.charter.Revoked(newcomer), forgotten(tx, newcomer).Revoked:
		return nil, nil, refusal(callpb.Refusal_REVOKED)
	case former.active() && !former.Client, ending(former): // if a call alongside has admitted it, the next says so
		return nil, nil, refusal(callpb.Refusal_ADDRESS_BUSY)
	}
	state, leaving := new(pb.AddressState), 0
	tx.Get(addressesBucket, string(address), state)
	state.Members = slices.DeleteFunc(state.Members, func(id []byte) bool {
		switch m, _ := recordOf(tx, peer.ID(id)); {
		case registered(tx, peer.ID(id), address):
			return false
		case ending(m):
			leaving++
			return false
		case m.active() && admittedAt(tx, m.Peer, address):
			lapsed = append(lapsed, m)
		}
		return true
	})
	switch held, limit := len(state.Members), tx.charter.PerAddress; {
	case held-leaving >= limit && !storedSettings(tx).NoAddressCap:
		return nil, nil, refusal(callpb.Refusal_ADDRESS_FULL)
	case held >= limit && leaving > 0: // even with no cap, as registrars no longer count those
		return nil, nil, refusal(callpb.Refusal_ADDRESS_BUSY)
	}
	return state, lapsed, nil
}

// nearby returns the first members along keys that have ever been running.
func nearby(tx *txn, keys iter.Seq[string]) (contacts []cert.Contact) {
	for key := range keys {
		var state pb.ContactState
		m, _ := recordOf(tx, holder(tx, cert.Key(key)))
		if !m.active() || m.Key != cert.Key(key) || !tx.Get(contactsBucket, contactKey(m.Certificate), &state) {
			continue
		}
		if contact, err := tx.verifier.Contact(state.Contact); err == nil {
			contacts = append(contacts, contact)
		}
		if len(contacts) == 2*tx.charter.K {
			break
		}
	}
	return contacts
}

// jurors returns the k nearest on the two sides that are running.
func (b *ballots) jurors(ctx context.Context, before, after []cert.Contact) (jurors []cert.Contact) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	running := func(c cert.Contact) func() bool {
		reached := make(chan bool, 1)
		go func() { reached <- frame.Dial(ctx, b.server.host, c.AddrInfo()) == nil }()
		return func() bool { return <-reached }
	}
	for i, side := range [][]cert.Contact{before, after} {
		var dials []func() bool
		for _, c := range side {
			dials = append(dials, running(c))
		}
		for j, c := range side {
			seated := slices.ContainsFunc(jurors, func(other cert.Contact) bool { return other.Peer == c.Peer })
			if len(jurors) < b.server.founding.K/(2-i) && !seated && dials[j]() {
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
func (b *ballots) collect(ctx context.Context, t *admission.Ticket, jurors []cert.Contact) verdicts {
	ctx, cancel := context.WithTimeout(ctx, verdictTimeout)
	defer cancel()
	v := verdicts{votes: map[peer.ID]bool{}, shown: map[peer.ID]bool{}}
	var asking sync.WaitGroup
	var mu sync.Mutex
	for _, juror := range jurors {
		v.jurors = append(v.jurors, juror.Peer)
		asking.Go(func() {
			aye, voted, shown := admission.Verdict(ctx, b.server.host, b.server.latest().charter, t, juror)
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

// carried weighs the verdicts as a member would, by evaluations of our own. It adds the
// jurors' stored ones to those that it is given, and brings them up to date.
func carried(tx *txn, address admission.Address, v verdicts, evaluations vote.Evaluations[peer.ID]) bool {
	held := 0
	for id := range v.shown {
		if registered(tx, id, address) {
			held++
		}
	}
	for _, id := range v.jurors {
		var stored pb.Evaluation
		if _, newer := evaluations[id]; !newer && tx.Get(evaluationsBucket, string(id), &stored) {
			evaluations[id] = stored.Weight
		}
	}
	return evaluations.Decide(tx.charter.Network, v.jurors, v.votes, held >= tx.charter.PerAddress)
}

func noteAdmission(tx *txn, id peer.ID, address admission.Address) {
	if tx.charter.OpenAdmission {
		tx.Put(admissionsBucket, string(id), &wirepb.Ticket{Address: string(address)})
	}
}

// admittedAt takes a ticket's word for a peer that edbd4f4 admitted, or that a
// restored authority has taken back.
func admittedAt(tx *txn, id peer.ID, address admission.Address) bool {
	var used wirepb.Ticket
	return !tx.Get(admissionsBucket, string(id), &used) || used.Address == string(address)
}

// registered reports whether a peer with a ticket for an address counts against it.
func registered(tx *txn, id peer.ID, address admission.Address) bool {
	return stands(tx, id) && admittedAt(tx, id, address)
}

// confirm tells a member which tickets are registrations.
func (b *ballots) confirm(_ context.Context, c caller, query *wirepb.RegistrationQuery) *wirepb.RegistrationReply {
	reply := new(wirepb.RegistrationReply)
	err := b.server.view(func(tx *txn) error {
		if _, err := activeMember(tx, c.id); err != nil || len(query.Claims) > maxStanding {
			return err
		}
		for _, claim := range query.Claims {
			reply.Registered = append(reply.Registered, registered(tx, peer.ID(claim.Peer), admission.Address(claim.Address)))
		}
		return nil
	})
	if err != nil {
		log.Debugw("cannot confirm registrations", "peer", c.id, "err", err)
		return new(wirepb.RegistrationReply)
	}
	return reply
}

// stands reports whether a peer is a member that has not lapsed.
func stands(tx *txn, id peer.ID) bool {
	m, _ := recordOf(tx, id)
	return m.active() && time.Now().Before(m.vacantFrom())
}
