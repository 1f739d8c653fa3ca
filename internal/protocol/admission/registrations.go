package admission

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A registration is a ticket whose peer is a member. The authority has signed it,
// so anyone may pass one on and nobody can invent one. It is kept by all owners of
// each of its address's seats, and so is already with whoever takes a seat over.

const (
	batchSize   = 512
	settleDelay = time.Second
	sweepEvery  = time.Hour
)

func (v *Voter) register(t *Ticket, keepers []*cert.Certificate) {
	v.ledger.add(t)
	go Send(v.ctx, v.member, keepers, &pb.VoteMessage{Registrations: [][]byte{t.raw}})
}

// keep takes the registrations that another member hands us.
func (v *Voter) keep(registrations [][]byte) error {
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
	v.ledger.add(tickets...)
	return nil
}

// standing returns the tickets whose peers are members, and forgets those of the
// others that can no longer be used.
func (v *Voter) standing(tickets []*Ticket) (members []*Ticket, err error) {
	for batch := range slices.Chunk(tickets, batchSize) {
		ids, asked := make([]peer.ID, len(batch)), v.member.Now()
		for i, t := range batch {
			ids[i] = t.Peer
		}
		standing, err := v.member.Standing(v.ctx, ids)
		if err != nil {
			return nil, err
		}
		var void []*Ticket
		for i, t := range batch {
			if standing[i] {
				members = append(members, t)
			} else if asked.After(t.Expires) {
				void = append(void, t)
			}
		}
		v.ledger.remove(void)
	}
	return members, nil
}

// Keep hands registrations to their new keepers as the ring changes, and drops
// those that have ended, until the voter's context ends.
func (v *Voter) Keep() {
	before, changed := v.member.Table()
	for swept := time.Now(); clock.SleepOr(v.ctx, sweepEvery, changed) && clock.Sleep(v.ctx, settleDelay); {
		var table *core.Table
		table, changed = v.member.Table()
		v.handOver(before, table)
		if before = table; time.Since(swept) < sweepEvery {
			continue
		}
		swept = time.Now()
		v.ledger.remove(slices.DeleteFunc(v.ledger.all(), func(t *Ticket) bool { return slices.ContainsFunc(v.seats(t), table.Owns) }))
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
