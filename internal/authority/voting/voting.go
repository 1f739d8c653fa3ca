package voting

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// juryTerm is how long an address keeps its jury, so that nobody can roll for
	// accomplices there.
	juryTerm = 24 * time.Hour
)

// Votes holds the members' votes on newcomers. It is safe for concurrent use.
type Votes struct {
	server  *serve.Server
	tickets ticketTable
}

// New returns one with no ticket out.
func New(s *serve.Server) *Votes { return &Votes{server: s} }

// Apply gives the caller a ticket, or the one that it has.
func (v *Votes) Apply(c serve.Caller) (g *callpb.Grant, err error) {
	address, ok := admission.AddressOf(c.Addr)
	if !ok {
		return nil, registry.Refusal(callpb.Refusal_UNSUPPORTED)
	}
	err = v.server.View(func(tx *storage.Tx) error {
		ticket, _ := v.tickets.out(address)
		if ticket == nil {
			ticket, err = v.ticket(tx, c, address)
			if err != nil {
				return err
			}
		} else if ticket.Peer != c.ID {
			// Votes that overlapped could each pass by a different majority.
			return registry.Refusal(callpb.Refusal_ADDRESS_BUSY)
		}
		g, err = publish.Grant(tx, nil)
		if err == nil {
			g.Ticket = ticket.Bytes()
		}
		return err
	})
	return g, err
}

func (v *Votes) ticket(tx *storage.Tx, c serve.Caller, address admission.Address) (*admission.Ticket, error) {
	voters := 0
	for range tx.Around(storage.ContactsBucket, "") {
		voters++
		if voters == tx.Charter.Registrars {
			break
		}
	}
	if voters < tx.Charter.Registrars {
		return nil, registry.Refusal(callpb.Refusal_TOO_FEW_VOTERS)
	}
	state, _, err := registry.RoomAt(tx, address, c.ID)
	if err != nil {
		return nil, err
	}
	jury := hmac.New(sha256.New, tx.Secret("juries"))
	fmt.Fprint(jury, address, " ", state.Admitted, " ", time.Now().UnixMilli()/juryTerm.Milliseconds())
	return v.tickets.issue(tx.Identity, state.Admitted, admission.Ticket{Peer: c.ID, Address: address, Jury: cert.Key(jury.Sum(nil))})
}

// Conclude spends the ticket of a caller who has been to its registrars.
func (v *Votes) Conclude(ctx context.Context, c serve.Caller, secret []byte) (g *callpb.Grant, err error) {
	address, _ := admission.AddressOf(c.Addr)
	ticket, admitted := v.tickets.out(address)
	if ticket == nil || ticket.Peer != c.ID {
		return nil, registry.Refusal(callpb.Refusal_VOTED_DOWN)
	}
	var before, after []cert.Contact
	err = v.server.View(func(tx *storage.Tx) error {
		before = nearby(tx, tx.Before(storage.KeysBucket, string(ticket.Jury)))
		after = nearby(tx, tx.Around(storage.KeysBucket, string(ticket.Jury)))
		return nil
	})
	if err != nil {
		return nil, err
	}
	said := v.collect(ctx, ticket, v.jurors(ctx, before, after))
	if !v.tickets.spend(ticket) {
		return nil, registry.Refusal(callpb.Refusal_VOTED_DOWN)
	}
	var weights vote.Evaluations[peer.ID]
	err = v.server.Update(func(tx *storage.Tx) error {
		weights = v.tickets.unstored()
		var state pb.AddressState
		// Another server's vote for this address may have overlapped ours.
		tx.Get(storage.AddressesBucket, string(address), &state)
		if state.Admitted != admitted || !carried(tx, address, said, weights) {
			return registry.Refusal(callpb.Refusal_VOTED_DOWN)
		}
		if registry.StoredInvitation(tx, secret).GetCancelled() { // during the vote
			return registry.Refusal(callpb.Refusal_CANCELLED)
		}
		m, err := registry.AdmitAt(tx, c.Peer, address)
		if err != nil {
			return err
		}
		for id, weight := range weights {
			tx.Put(storage.EvaluationsBucket, string(id), &pb.Evaluation{Weight: weight})
		}
		registry.Enrol(tx, c.ID, registry.ProfileBy(tx, c.ID, secret), c.Presence())
		g, err = publish.Grant(tx, m.Certificate)
		return err
	})
	if err == nil {
		weights = nil
	}
	v.tickets.keepUnstored(weights)
	return g, err
}

// Confirm tells a member which tickets are registrations.
func (v *Votes) Confirm(_ context.Context, c serve.Caller, query *wirepb.RegistrationQuery) *wirepb.RegistrationReply {
	reply := new(wirepb.RegistrationReply)
	err := v.server.View(func(tx *storage.Tx) error {
		if _, err := registry.ActiveMember(tx, c.ID); err != nil || len(query.Claims) > maxClaims {
			return err
		}
		for _, claim := range query.Claims {
			reply.Registered = append(reply.Registered, registry.Registered(tx, peer.ID(claim.Peer), admission.Address(claim.Address)))
		}
		return nil
	})
	if err != nil {
		log.Debugw("cannot confirm registrations", "peer", c.ID, "err", err)
		return new(wirepb.RegistrationReply)
	}
	return reply
}

const maxClaims = 1024
