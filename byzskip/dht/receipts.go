package dht

import (
	"context"
	"fmt"
	"slices"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file tells a publisher how many hold its record. One receipt makes a put succeed,
// or those who withhold theirs could fail it, and that one may be a liar's.

// Receipts are what a record's owners have said to a put. They leave the publisher out,
// unless it is the only member.
type Receipts struct {
	Owners int
	// Held counts those who say that they hold it, and Full those who say that they have no room.
	Held, Full int
}

// String says it in words, such as "held by 1 of 18 owners, and 17 have no room".
func (r Receipts) String() string {
	held := fmt.Sprintf("held by %d of %d owners", r.Held, r.Owners)
	if r.Full > 0 {
		return fmt.Sprintf("%s, and %d have no room", held, r.Full)
	}
	return held
}

type receiptsKey struct{}

// OnReceipts returns a context under which each put or announcement that succeeds calls
// report before it returns, once for each record or block. Puts that run at once call it at once.
func OnReceipts(ctx context.Context, report func(Receipts)) context.Context {
	return context.WithValue(ctx, receiptsKey{}, report)
}

// An outcome is what has come of taking a record to its owners.
type outcome struct {
	records.Tally
	// err says why none has stored it.
	err error
	// newer is the value that has refused it, if one has.
	newer *pb.Record
}

func receiptsOf(t records.Tally) catalogue.Receipts {
	return catalogue.Receipts{Owners: t.Owners, Held: len(t.Holders), Full: t.Full}
}

// published reports on a record of ours that some owner has taken, and sees to the others.
func (d *DHT) published(ctx context.Context, r records.Record, t records.Tally) {
	d.arrears.note(r, t)
	report(ctx, receiptsOf(t), 1)
}

// report tells a caller that has asked for it the receipts of so many records or blocks.
func report(ctx context.Context, r catalogue.Receipts, times int) {
	if tell, ok := ctx.Value(receiptsKey{}).(func(Receipts)); ok {
		for range times {
			tell(Receipts(r))
		}
	}
}

// listedAt returns those who own a key by the roster. A lookup misses one that is away for a moment,
// and if the others are liars, only the publisher will ever bring it the record.
func (d *DHT) listedAt(key cert.Key) []*cert.Certificate {
	roster := d.node.Book().Trust().Roster()
	quiet := func(m *cert.Certificate) bool { return roster.Quiet(m.Peer) } // and most likely gone for good
	return slices.DeleteFunc(roster.Around(key, d.node.Charter().K), quiet)
}
