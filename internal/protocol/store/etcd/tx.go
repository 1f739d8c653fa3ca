package etcd

import (
	"cmp"
	"errors"
	"iter"

	"github.com/tidwall/btree"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/store/etcd/pb"
)

// This file runs transactions on a copy of the state in memory.

type item struct {
	bucket store.Bucket
	key    string
	value  []byte
}

// items are copied lazily, so a transaction costs what it changes.
type items = btree.BTreeG[item]

func newItems() *items {
	return btree.NewBTreeG(func(a, b item) bool { return cmp.Or(cmp.Compare(a.bucket, b.bucket), cmp.Compare(a.key, b.key)) < 0 })
}

func apply(to *items, w *pb.Writes_Write) {
	if it := (item{store.Bucket(w.Bucket), string(w.Key), w.Value}); w.Value == nil {
		to.Delete(it)
	} else {
		to.Set(it)
	}
}

type tx struct {
	items    *items // shared, until the first write
	writable bool
	writes   []*pb.Writes_Write
	err      error
}

func (t *tx) run(fn func(store.Tx) error) error {
	err := fn(t)
	return cmp.Or(t.err, err) // whatever fn concluded, it was misinformed
}

func (t *tx) Try(part func() error) error {
	before := *t
	if len(t.writes) > 0 {
		t.items = t.items.Copy()
	}
	err := t.run(func(store.Tx) error { return part() })
	if err != nil {
		*t = before
	}
	return err
}

func (t *tx) ok(err error) bool {
	t.err = cmp.Or(t.err, err)
	return err == nil
}

func (t *tx) Get(b store.Bucket, key string, value proto.Message) bool {
	it, found := t.items.Get(item{bucket: b, key: key})
	return found && t.ok(proto.Unmarshal(it.value, value))
}

func (t *tx) Put(b store.Bucket, key string, value proto.Message) {
	if raw, err := (proto.MarshalOptions{}).MarshalAppend([]byte{}, value); key == "" {
		t.ok(errors.New("a key is empty"))
	} else if t.ok(err) {
		t.write(b, key, raw)
	}
}

func (t *tx) Delete(b store.Bucket, key string) {
	if _, found := t.items.Get(item{bucket: b, key: key}); found {
		t.write(b, key, nil)
	}
}

func (t *tx) write(b store.Bucket, key string, value []byte) {
	if !t.writable {
		t.ok(errors.New("the transaction may only read"))
		return
	} else if len(t.writes) == 0 {
		t.items = t.items.Copy()
	}
	w := &pb.Writes_Write{Bucket: string(b), Key: []byte(key), Value: value}
	t.writes = append(t.writes, w)
	apply(t.items, w)
}

func (t *tx) Buckets() (buckets []store.Bucket) {
	for it, ok := t.from(item{}); ok; it, ok = t.from(item{bucket: it.bucket + "\x00"}) {
		buckets = append(buckets, it.bucket)
	}
	return buckets
}

// from returns the first item that is not before the pivot.
func (t *tx) from(pivot item) (next item, ok bool) {
	t.items.Ascend(pivot, func(it item) bool {
		next, ok = it, true
		return false
	})
	return next, ok
}

// before returns the last item before the pivot.
func (t *tx) before(pivot item) (next item, ok bool) {
	t.items.Descend(pivot, func(it item) bool {
		next, ok = it, t.items.Less(it, pivot)
		return !ok
	})
	return next, ok
}

// The walks seek each key anew, as the tree is locked while it calls back, and callers write.

func (t *tx) Around(b store.Bucket, from string) iter.Seq[string] {
	return walk(b, item{bucket: b, key: from}, item{bucket: b}, t.from, func(key string) string { return key + "\x00" })
}

func (t *tx) Before(b store.Bucket, from string) iter.Seq[string] {
	return walk(b, item{bucket: b, key: from}, item{bucket: b + "\x00"}, t.before, func(key string) string { return key })
}

func walk(b store.Bucket, start, wrap item, seek func(item) (item, bool), past func(string) string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for pivot, first := start, ""; ; {
			it, ok := seek(pivot)
			if !ok || it.bucket != b {
				it, ok = seek(wrap)
			}
			if !ok || it.bucket != b || it.key == first || !yield(it.key) {
				return
			}
			pivot.key, first = past(it.key), cmp.Or(first, it.key)
		}
	}
}
