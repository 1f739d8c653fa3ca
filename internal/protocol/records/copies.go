package records

import (
	"context"
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file bounds the copies of one value. Anyone can put one and leave, and each get reads them
// all. Those of live publishers are as few as the members.

// maxLeftBehind is how many copies of departed publishers a key takes, before a further one needs the place of another.
const maxLeftBehind = 8

// seat reports whether a value may have a slot, for which it may remove a copy that was left behind.
// A name gives way only to a newer version: otherwise a copier could take its place, and then go.
func (c *change) seat(ctx context.Context, r *pb.Record) (bool, error) {
	if _, old, err := c.slot(ctx, r); old != nil || err != nil {
		return true, err
	}
	left, err := c.leftBehind(ctx, r)
	if err != nil || len(left) < maxLeftBehind {
		return true, err
	}
	codec := c.store.codec
	worst := slices.MinFunc(left, func(a, b write) int { return codec.better(a.record, b.record) })
	if lasting(worst.record) && (!lasting(r) || codec.newer(r, worst.record) <= 0) {
		return false, nil
	}
	c.replace(worst.slot, worst.record, nil)
	return true, nil
}

// leftBehind returns the values under a record's key whose publishers are not live, with those of this change.
func (c *change) leftBehind(ctx context.Context, r *pb.Record) ([]write, error) {
	all, err := c.others(ctx, r)
	all = slices.DeleteFunc(all, func(w write) bool {
		_, changed := c.written[w.slot]
		return changed
	})
	for _, w := range c.writes {
		if w.record.GetKind() == r.Kind && slices.Equal(w.record.Key, r.Key) {
			all = append(all, w)
		}
	}
	return slices.DeleteFunc(all, func(w write) bool { return c.status(w.record) == trust.Live }), err
}
