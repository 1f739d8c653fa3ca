package sim

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file drives a member's own catalogue, as package dht does on a node. Its database is
// memory, which does not fail.

const (
	// lifetime is short, so that providing a block again after some seconds makes a lease.
	lifetime = time.Hour
	// rosterRest is how soon a publisher sees a new roster.
	rosterRest = 15 * time.Second
	// stirRest lets receipts bunch, as they do while a node is busy with the last.
	stirRest = 10 * time.Millisecond
)

// An announcer is a member as a publisher. It rests while the member is part of no trial.
type announcer struct {
	*keeper
	publisher *catalogue.Publisher
	awaited   []awaited
	// wake is when it next runs, or zero.
	wake time.Duration

	// It has last been shown table and a roster of so many members, and has looked at that at lookedAt.
	table    *core.Table
	listed   int
	lookedAt time.Duration
}

type awaited struct {
	ticket *catalogue.Ticket
	done   func(held bool)
}

func (k *keeper) announcer() *announcer {
	if k.own == nil {
		k.own = &announcer{keeper: k}
		k.own.publisher, _ = catalogue.OpenPublisher(k.db, k.notary, lifetime)
	}
	return k.own
}

// provide announces blocks, and reports whether an owner has acknowledged each.
func (a *announcer) provide(blocks []catalogue.Fingerprint, done func(held bool)) {
	a.lookAround()
	ticket, err := a.publisher.Provide(blocks, len(blocks) == 1)
	if err != nil {
		done(false)
		return
	}
	a.awaited = append(a.awaited, awaited{ticket, done})
	a.wakeIn(0)
}

func (a *announcer) withdraw(blocks []catalogue.Fingerprint) {
	_ = a.publisher.Withdraw(blocks)
	a.wakeIn(0)
}

func (a *announcer) wakeIn(wait time.Duration) {
	at := a.n.elapsed + max(wait, 1)
	if a.wake != 0 && a.wake <= at {
		return
	}
	a.wake = at
	a.b.later(at-a.n.elapsed, func() {
		if a.wake == at {
			a.wake = 0
			a.run()
		}
	})
}

func (a *announcer) lookAround() {
	n := a.n
	table := n.Table(a.m)
	if table == a.table && (n.elapsed-a.lookedAt < rosterRest || len(n.listed) == a.listed && n.Quiet == nil) {
		return
	}
	a.table, a.listed, a.lookedAt = table, len(n.listed), n.elapsed
	quiet := map[peer.ID]bool{}
	for _, m := range n.listed {
		if (list{n}).Quiet(m.Peer) {
			quiet[m.Peer] = true
		}
	}
	a.publisher.See(catalogue.View{
		K: n.Params.K, Table: table, Listed: slices.Clone(n.listed), Quiet: func(id peer.ID) bool { return quiet[id] },
	})
}

func (a *announcer) run() {
	if a.busy == 0 || !a.n.live(a.m) {
		return
	}
	a.lookAround()
	untilTickets := a.closeTickets()
	untilUpkeep, _ := a.publisher.Upkeep()
	visits, lookups, untilVisits := a.publisher.Next()
	for _, v := range visits {
		a.b.call(a.m, a.n.member(v.Owner), v.Request, v.Timeout, func(reply *pb.CatalogueReply, err error) {
			a.publisher.Done(v, reply, err)
			a.wakeIn(stirRest)
		})
	}
	for _, l := range lookups {
		a.b.query(a.m, core.Request{Target: l.Key}, listener{
			answer: func(*core.Answer) {},
			end: func(o records.Outcome) {
				a.publisher.Found(l, o.Owners)
				a.wakeIn(stirRest)
			},
		})
	}
	a.wakeIn(min(untilTickets, untilUpkeep, untilVisits, rosterRest))
}

// closeTickets closes those that are over, and returns how long the others stay as they are.
func (a *announcer) closeTickets() time.Duration {
	soonest := rosterRest
	a.awaited = slices.DeleteFunc(a.awaited, func(w awaited) bool {
		over, wait := w.ticket.Over()
		if !over {
			soonest = min(soonest, wait)
			return false
		}
		held := !slices.ContainsFunc(w.ticket.Outcomes(), func(o catalogue.Outcome) bool { return o.Held == 0 })
		_ = w.ticket.Abandon()
		w.ticket.Close()
		a.b.later(0, func() { w.done(held) })
		return true
	})
	return soonest
}
