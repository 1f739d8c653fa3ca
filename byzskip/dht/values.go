package dht

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxRepairs = 16 // at once
	// repairRest keeps an owner that always answers stale from doubling every get.
	repairRest = time.Minute
)

// PutValue stores a value of at most 32 KiB that the validator accepts. If an
// owner shows a newer one, the error wraps [ErrSuperseded].
func (d *DHT) PutValue(ctx context.Context, name string, value []byte, opts ...routing.Option) error {
	var options routing.Options
	if err := options.Apply(opts...); err != nil {
		return err
	}
	if options.Offline {
		return fmt.Errorf("a value cannot be put offline: %w", routing.ErrNotSupported)
	}
	if len(name) > records.MaxName || len(value) > records.MaxValue {
		return fmt.Errorf("%w: a key may have %d bytes, and a value %d", byzskip.ErrLimit, records.MaxName, records.MaxValue)
	}
	draft := &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(records.KeyOf([]byte(name))), Name: []byte(name), Value: value}
	if err := d.codec.Validate(draft); err != nil {
		return err
	}
	return d.publish(ctx, draft)
}

// GetValue returns the best valid value at all places, and sends it to the owners if
// some of them lack it. It returns [routing.ErrNotFound] only on the word of owners at
// every place. With [routing.Offline] it looks only at what this node holds.
func (d *DHT) GetValue(ctx context.Context, name string, opts ...routing.Option) ([]byte, error) {
	var options routing.Options
	if err := options.Apply(opts...); err != nil {
		return nil, err
	}
	key := records.KeyOf([]byte(name))
	if options.Offline {
		held, err := d.store.Value(ctx, key)
		if err != nil || len(held) == 0 {
			return nil, cmp.Or(err, routing.ErrNotFound)
		}
		return slices.Clone(held[0].Value), nil
	}
	read := d.codec.NewRead(pb.RecordKind_VALUE, key)
	if err := d.run(ctx, read, nil); err != nil { // what came before it may be only the liars' answers
		return nil, err
	}
	best, found, err := read.Best()
	if !found {
		return nil, cmp.Or(unanswered(err), routing.ErrNotFound)
	}
	if read.Stale() && !d.indirect() { // a repair is in our own name
		d.repair(best)
	}
	return slices.Clone(best.Value), nil
}

// SearchValue sends the result of [DHT.GetValue], if there is one, and nothing
// before it: an earlier value could be a liar's stale one.
func (d *DHT) SearchValue(ctx context.Context, name string, opts ...routing.Option) (<-chan []byte, error) {
	if s := d.node.Status(); s.Err != nil {
		return nil, s.Err
	}
	out := make(chan []byte, 1)
	go func() {
		defer close(out)
		if value, err := d.GetValue(ctx, name, opts...); err == nil {
			out <- value
		} else if !errors.Is(err, routing.ErrNotFound) && ctx.Err() == nil {
			log.Warnw("cannot look for a value", "err", err)
		}
	}()
	return out, nil
}

func (d *DHT) repair(r records.Record) {
	if last, ok := d.repaired.Get(r.At(0)); ok && time.Since(last) < repairRest {
		return
	}
	select {
	case d.slots <- struct{}{}:
	default:
		return
	}
	d.repaired.Add(r.At(0), time.Now())
	d.work.Go(func() {
		defer func() { <-d.slots }()
		if err := d.put(d.work, r).err; err != nil {
			log.Debugw("cannot repair a value", "err", err)
		}
	})
}
