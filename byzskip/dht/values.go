package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	maxRepairs = 16 // at once
	// repairRest keeps an owner that always answers stale from doubling every get.
	repairRest = time.Minute
)

// PutValue stores a value of at most 32 KiB that the validator accepts. If an
// owner shows one that the validator prefers, the error wraps [ErrSuperseded].
func (d *DHT) PutValue(ctx context.Context, name string, value []byte, opts ...routing.Option) error {
	var options routing.Options
	if err := options.Apply(opts...); err != nil {
		return err
	}
	if options.Offline {
		return fmt.Errorf("a value cannot be put offline: %w", routing.ErrNotSupported)
	}
	if len(name) > maxName || len(value) > maxValue {
		return fmt.Errorf("%w: a key may have %d bytes, and a value %d", byzskip.ErrLimit, maxName, maxValue)
	}
	draft := &pb.Record{Kind: pb.RecordKind_VALUE, Key: []byte(keyOf([]byte(name))), Name: []byte(name), Value: value}
	if err := d.codec.validate(draft); err != nil {
		return err
	}
	return d.publish(ctx, draft)
}

// GetValue returns the best valid value among all answers, or
// [routing.ErrNotFound], and sends it to the owners if some of them lack it. With
// [routing.Offline] it looks only at what this node holds.
func (d *DHT) GetValue(ctx context.Context, name string, opts ...routing.Option) ([]byte, error) {
	var options routing.Options
	if err := options.Apply(opts...); err != nil {
		return nil, err
	}
	key := keyOf([]byte(name))
	var best record
	has := map[cert.Key][]byte{}
	consider := func(from *cert.Certificate, records []record) {
		for _, r := range records {
			if has[from.Key] = r.Value; best.Record == nil || d.codec.better(r.Record, best.Record) {
				best = r
			}
		}
	}

	var result byzskip.Result
	var err error
	if options.Offline {
		var held []record
		held, err = d.store.get(ctx, pb.RecordKind_VALUE, key, 1)
		consider(d.node.Self().Certificate, held)
	} else {
		result, err = d.get(ctx, pb.RecordKind_VALUE, key, consider)
	}
	switch {
	case err != nil: // what came before it may be only the liars' answers
		return nil, err
	case best.Record == nil:
		return nil, routing.ErrNotFound
	case slices.ContainsFunc(result.Answers, func(m byzskip.Message) bool { return !slices.Equal(has[m.From.Key], best.Value) }):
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

func (d *DHT) repair(r record) {
	if last, ok := d.repaired.Get(r.key()); ok && time.Since(last) < repairRest {
		return
	}
	select {
	case d.slots <- struct{}{}:
	default:
		return
	}
	if !d.enter() {
		return
	}
	d.repaired.Add(r.key(), time.Now())
	go func() {
		defer d.work.Done()
		defer func() { <-d.slots }()
		if err := d.put(d.ctx, r); err != nil {
			log.Debugw("cannot repair a value", "err", err)
		}
	}()
}
