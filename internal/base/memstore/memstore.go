// Package memstore is a datastore in memory whose prefix queries are quick. The map
// of go-datastore looks at every key for one, and LevelDB in memory holds on to
// caches and to what has been deleted.
package memstore

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/tidwall/btree"
)

// A Store is safe for concurrent use. The zero value is empty. It never changes a
// value that it has returned, and neither may the caller.
type Store struct {
	mu     sync.RWMutex
	values btree.Map[string, []byte]
}

var _ datastore.Batching = (*Store)(nil)

// Get implements [datastore.Read].
func (s *Store) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if value, ok := s.values.Get(key.String()); ok {
		return value, nil
	}
	return nil, datastore.ErrNotFound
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
	from := prefix
	results := query.ResultsFromIterator(q, query.Iterator{Next: func() (r query.Result, ok bool) {
		s.mu.RLock()
		defer s.mu.RUnlock()
		s.values.Ascend(from, func(key string, value []byte) bool {
			if ok = strings.HasPrefix(key, prefix); ok {
				r.Key, r.Size, from = key, len(value), key+"\x00"
				if !q.KeysOnly {
					r.Value = value
				}
			}
			return false
		})
		return r, ok
	}})
	q.Prefix = ""
	return query.NaiveQueryApply(q, results), nil
}

// Put implements [datastore.Write].
func (s *Store) Put(_ context.Context, key datastore.Key, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values.Set(key.String(), slices.Clone(value))
	return nil
}

// Delete implements [datastore.Write].
func (s *Store) Delete(_ context.Context, key datastore.Key) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values.Delete(key.String())
	return nil
}

// Batch implements [datastore.Batching].
func (s *Store) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(s), nil
}

// Sync has nothing to do.
func (*Store) Sync(context.Context, datastore.Key) error { return nil }

// Close has nothing to do.
func (*Store) Close() error { return nil }
