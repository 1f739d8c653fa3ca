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

var errRolledBack = fmt.Errorf("%w: the owners show only a version that is older than one which this node has read", routing.ErrNotFound)

// PutValue stores a value of at most 32 KiB that the validator accepts. If an
// owner shows a newer one, even an IPNS record that has expired, the error wraps [ErrSuperseded].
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
	records.EmbedKey(draft, d.node.Host().Peerstore())
	if !d.indirect() && d.seen.Newer(ctx, draft) != nil {
		return fmt.Errorf("%w, which this node has read: get it, and put one that supersedes it", ErrSuperseded)
	}
	return d.publish(ctx, draft)
}

// GetValue returns the best valid value at all places, and sends it to the owners if
// some of them lack it. It returns [routing.ErrNotFound] only on the word of owners at
// every place. With [routing.Offline] it looks only at what this node holds.
//
// It never returns an IPNS record that is older than one which an owner shows or this node
// has read, even if that has expired. With [routing.Expired] it returns the newest of those.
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
		return d.valueOf(held[0].Record, options, routing.ErrNotFound)
	}
	read := d.codec.NewRead(pb.RecordKind_VALUE, key)
	if err := d.run(ctx, read, nil); err != nil { // what came before it may be only the liars' answers
		return nil, err
	}
	_, _, unheard := read.Best()
	absent := cmp.Or(unanswered(unheard), routing.ErrNotFound)
	newest, found := read.Newest()
	switch {
	case !found && options.Expired && unheard == nil && !d.indirect():
		return d.valueOf(d.seen.Recall(ctx, key), options, absent)
	case !found:
		return nil, absent
	case d.indirect():
		// To go on with a version that nobody else has would mark this reader.
		if d.seenVia.Note(ctx, newest.Record) != nil {
			return nil, errRolledBack
		}
	default:
		if newer := d.seen.Note(ctx, newest.Record); newer != nil {
			return d.valueOf(newer, options, absent)
		}
		if read.Stale() {
			d.repair(newest)
		}
	}
	return d.valueOf(newest.Record, options, absent)
}

// valueOf returns absent for a record that is nil, or has expired and is not wanted so.
func (d *DHT) valueOf(r *pb.Record, options routing.Options, absent error) ([]byte, error) {
	if r == nil || !options.Expired && d.codec.Validate(r) != nil {
		return nil, absent
	}
	return slices.Clone(r.Value), nil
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
