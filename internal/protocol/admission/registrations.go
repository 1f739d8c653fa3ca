package admission

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A registration is the ticket on which a member was admitted. The authority has signed
// it, so anyone may pass one on and nobody can invent one. An unused ticket looks the
// same, so one counts only once the authority confirms it. It is kept by all owners of
// each of its address's seats, and so is already with whoever takes a seat over.

// RegistrationProtocol is how a member asks the authority which tickets were used.
const RegistrationProtocol protocol.ID = "/skipstone/registration/1.0.0"

const (
	batchSize   = 512
	settleDelay = time.Second
	sweepEvery  = time.Hour
	askTimeout  = 15 * time.Second
	// spendMargin is how long after its expiry a ticket may yet be spent, with a vote
	// that was under way.
	spendMargin = time.Minute
)

func (v *Voter) register(t *Ticket, keepers []*cert.Certificate) {
	v.ledger.add(source{address: t.Address}, t)
	go Send(v.ctx, v.member, keepers, &pb.VoteMessage{Registrations: [][]byte{t.raw}})
}

// keep takes the registrations that another member hands us.
func (v *Voter) keep(from peer.ID, registrations [][]byte) error {
	if len(registrations) > batchSize {
		return errors.New("too many registrations")
	}
	var tickets []*Ticket
	for _, raw := range registrations {
		t, err := OpenTicket(v.member.Charter(), raw)
		if err != nil {
			return err
		}
		tickets = append(tickets, t)
	}
	v.ledger.add(source{member: from}, tickets...)
	return nil
}

// standing returns the tickets that are registrations, and forgets those of the others
// that can no longer be used.
func (v *Voter) standing(tickets []*Ticket) (registrations []*Ticket, err error) {
	for batch := range slices.Chunk(tickets, batchSize) {
		asked := v.member.Now()
		registered, err := v.registered(batch)
		if err != nil {
			return nil, err
		}
		var confirmed, void []*Ticket
		for i, t := range batch {
			if registered[i] {
				confirmed = append(confirmed, t)
			} else if asked.After(t.Expires.Add(spendMargin)) {
				void = append(void, t)
			}
		}
		v.ledger.settle(confirmed, void)
		registrations = append(registrations, confirmed...)
	}
	return registrations, nil
}

// registered asks the authority, for each ticket, whether its peer is a member by its
// address.
func (v *Voter) registered(tickets []*Ticket) ([]bool, error) {
	ctx, cancel := context.WithTimeout(v.ctx, askTimeout)
	defer cancel()
	query := new(pb.RegistrationQuery)
	for _, t := range tickets {
		query.Claims = append(query.Claims, &pb.Ticket{Peer: []byte(t.Peer), Address: string(t.Address)})
	}
	s, err := frame.Open(ctx, v.member.Host(), v.member.Authority(), RegistrationProtocol)
	var reply pb.RegistrationReply
	if err == nil {
		err = frame.Call(ctx, s, query, &reply, maxMessage)
	}
	if err == nil && len(reply.Registered) != len(tickets) {
		err = errors.New("the authority has not said which tickets were used")
	}
	return reply.Registered, err
}

// Keep hands registrations to their new keepers as the ring changes, and drops
// those that have ended, until the voter's context ends.
func (v *Voter) Keep() {
	before, changed := v.member.Table()
	for swept := time.Now(); clock.SleepOr(v.ctx, sweepEvery, changed) && clock.Sleep(v.ctx, settleDelay); {
		var table *core.Table
		table, changed = v.member.Table()
		v.handOver(before, table)
		before = table
		if time.Since(swept) < sweepEvery {
			continue
		}
		swept = time.Now()
		v.ledger.settle(nil, slices.DeleteFunc(v.ledger.all(), func(t *Ticket) bool { return slices.ContainsFunc(v.seats(t), table.Owns) }))
		if _, err := v.standing(v.ledger.all()); err != nil {
			log.Infow("cannot sweep the registrations", "err", err)
		}
	}
}

func (v *Voter) seats(t *Ticket) []cert.Key {
	keys := make([]cert.Key, v.member.Charter().Registrars)
	for j := range keys {
		keys[j] = t.Address.seat(t.network, j)
	}
	return keys
}

func (v *Voter) handOver(before, now *core.Table) {
	owed := map[*cert.Certificate][][]byte{}
	for _, t := range v.ledger.all() {
		for _, key := range v.seats(t) {
			for _, owner := range now.Owners(key) {
				if (before.Owns(key) || now.Owns(key)) && !slices.Contains(peers(before.Owners(key)), owner.Peer) {
					owed[owner] = append(owed[owner], t.raw)
				}
			}
		}
	}
	for owner, tickets := range owed {
		for batch := range slices.Chunk(tickets, batchSize) {
			Send(v.ctx, v.member, []*cert.Certificate{owner}, &pb.VoteMessage{Registrations: batch})
		}
	}
}
