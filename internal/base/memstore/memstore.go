// Package memstore is a compact datastore in memory whose prefix queries are quick. The
// map of go-datastore looks at every key for one, and LevelDB in memory holds on to
// caches and to what has been deleted.
package memstore

import (
	"context"
	"slices"
	"strings"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
)

// A Store is safe for concurrent use. The zero value is empty.
type Store struct{ memory ordered.Memory }

var _ datastore.Batching = (*Store)(nil)

// Get implements [datastore.Read]. It scans, which tells an empty value from none.
func (s *Store) Get(_ context.Context, key datastore.Key) (value []byte, err error) {
	err = datastore.ErrNotFound
	_ = s.memory.Scan(key.Bytes(), append(key.Bytes(), 0), func(_, found []byte) bool { // memory does not fail
		value, err = slices.Clone(found), nil
		return false
	})
	return value, err
}

// Has implements [datastore.Read].
func (s *Store) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, s, key)
}

// GetSize implements [datastore.Read].
func (s *Store) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, s, key)
}

// Query implements [datastore.Read]. It takes no snapshot, and holds no lock between
// results: it sees the writes that are made ahead of it.
func (s *Store) Query(_ context.Context, q query.Query) (query.Results, error) {
	prefix := strings.TrimSuffix(datastore.NewKey(q.Prefix).String(), "/") + "/"
	from, to := []byte(prefix), ordered.End([]byte(prefix))
	results := query.ResultsFromIterator(q, query.Iterator{Next: func() (r query.Result, ok bool) {
		r.Error = s.memory.Scan(from, to, func(key, value []byte) bool {
			r.Key, r.Size, ok = string(key), len(value), true
			if !q.KeysOnly {
				r.Value = slices.Clone(value)
			}
			return false
		})
		if ok {
			from = append(append(from[:0], r.Key...), 0)
		}
		return r, ok
	}})
	q.Prefix = ""
	return query.NaiveQueryApply(q, results), nil
}

// Put implements [datastore.Write].
func (s *Store) Put(_ context.Context, key datastore.Key, value []byte) error {
	var b ordered.Batch
	b.Put(key.Bytes(), value)
	return s.memory.Write(&b)
}

// Delete implements [datastore.Write].
func (s *Store) Delete(_ context.Context, key datastore.Key) error {
	var b ordered.Batch
	b.Delete(key.Bytes())
	return s.memory.Write(&b)
}

// Batch implements [datastore.Batching].
func (s *Store) Batch(context.Context) (datastore.Batch, error) { return &batch{store: s}, nil }

type batch struct {
	store   *Store
	changes ordered.Batch
}

func (b *batch) Put(_ context.Context, key datastore.Key, value []byte) error {
	b.changes.Put(key.Bytes(), value)
	return nil
}

func (b *batch) Delete(_ context.Context, key datastore.Key) error {
	b.changes.Delete(key.Bytes())
	return nil
}

func (b *batch) Commit(context.Context) error {
	changes := b.changes
	b.changes = ordered.Batch{}
	return b.store.memory.Write(&changes)
}

// Sync has nothing to do.
func (*Store) Sync(context.Context, datastore.Key) error { return nil }

// Close has nothing to do.
func (*Store) Close() error { return nil }
