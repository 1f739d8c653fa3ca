package dht

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the gets and puts that ride on lookups.

const (
	// ownClockStep is more than a check-in moves a clock that was right.
	ownClockStep = 5 * time.Second
	maxPuts      = 64 // of one batch at once
)

// run carries an errand out, and fails only if ctx ends: the errand knows the rest.
// It calls progress, which may be nil, after each step and one call at a time.
func (d *DHT) run(ctx context.Context, e records.Errand, progress func()) error {
	var mu sync.Mutex
	step := func(fn func()) {
		mu.Lock()
		defer mu.Unlock()
		fn()
		if progress != nil {
			progress()
		}
	}
	for ctx.Err() == nil {
		var queries []records.Query
		step(func() { queries = e.Next() })
		if len(queries) == 0 {
			return nil
		}
		var round sync.WaitGroup
		for _, q := range queries {
			round.Go(func() {
				result, err := d.via.Query(ctx, q.Key, service, q.Payload, func(m byzskip.Message) {
					step(func() { e.Take(q.Place, m.From, m.Data) })
				})
				step(func() { e.End(q.Place, records.Outcome{Owners: attested(result), Err: err}) })
			})
		}
		round.Wait()
	}
	return ctx.Err()
}

// publish signs a draft and puts it.
func (d *DHT) publish(ctx context.Context, draft *pb.Record) error {
	if d.indirect() {
		return errIndirect
	}
	if err := d.node.Wait(ctx); err != nil { // so as to sign by the right clock
		return err
	}
	began, signedAt := time.Now(), d.node.Now()
	signed, err := d.codec.Sign(proto.CloneOf(draft), d.lifetime)
	if err != nil {
		return err
	}
	o := d.put(ctx, signed)
	if o.err == nil {
		d.published(ctx, signed, o.Tally)
		return nil
	}
	if o.newer != nil { // a liar may show it to no get, and the caller could then never supersede it
		d.seen.Note(ctx, o.newer)
	}
	if ctx.Err() == nil && d.clockHasStepped(began, signedAt) {
		return d.publish(ctx, draft)
	}
	return o.err
}

// clockHasStepped reports whether the authority has set the node's clock since a moment, as the machine's
// clock and the node's had it. Neighbours may let a node in before that.
func (d *DHT) clockHasStepped(began, signedAt time.Time) bool {
	return (d.node.Now().Sub(signedAt) - time.Since(began)).Abs() > ownClockStep
}

// putAll returns what has come of each record.
func (d *DHT) putAll(ctx context.Context, batch []records.Record) []outcome {
	outcomes := make([]outcome, len(batch))
	var group errgroup.Group
	group.SetLimit(maxPuts)
	for i, r := range batch {
		group.Go(func() error {
			outcomes[i] = d.put(ctx, r)
			return nil
		})
	}
	_ = group.Wait()
	return outcomes
}

func (d *DHT) put(ctx context.Context, r records.Record) outcome {
	write := d.codec.NewWrite(r, d.alone())
	_ = d.run(ctx, write, nil) // the queries have ended with the same error
	var listed []*cert.Certificate
	for p := range records.Places {
		listed = append(listed, d.listedAt(r.At(p))...)
	}
	o := outcome{write.Tally(listed), write.Err(), write.Newer()}
	if o.err != nil && ctx.Err() != nil {
		o.err = fmt.Errorf("%w: %w", ErrNotStored, ctx.Err())
	}
	return o
}

// alone reports whether the node is the network's only member.
func (d *DHT) alone() bool {
	table, _ := d.node.Table()
	return len(table.Neighbours()) == 0 && d.Ready()
}

// attested allows for a [Querier] that knows nothing of the roster.
func attested(r byzskip.Result) []*cert.Certificate {
	if r.Attested == nil {
		return r.Owners
	}
	return r.Attested
}

// unanswered puts a read's error in the terms of package byzskip.
func unanswered(err error) error {
	if errors.Is(err, records.ErrUnheard) {
		return fmt.Errorf("%w: %w", byzskip.ErrUnanswered, err)
	}
	return err
}
