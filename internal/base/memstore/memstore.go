// Package memstore is a compact datastore in memory whose prefix queries are quick. The
// map of go-datastore looks at every key for one, and LevelDB in memory holds on to
// caches and to what has been deleted.
package memstore

import (
	"context"
	"slices"
	"sort"
	"strings"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/tidwall/btree"
)

// A Store is safe for concurrent use. The zero value is empty.
type Store struct {
	mu    sync.RWMutex
	pages btree.Map[string, *page] // by their last keys
}

var _ datastore.Batching = (*Store)(nil)

// pageFrom returns the first page with a key that is not below from.
func (s *Store) pageFrom(from string) (lastKey string, p *page, ok bool) {
	s.pages.Ascend(from, func(key string, next *page) bool {
		lastKey, p, ok = key, next, true
		return false
	})
	return lastKey, p, ok
}

// find is pageFrom for readers. It returns nil if there is no such page.
func (s *Store) find(from string) *page {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, p, _ := s.pageFrom(from)
	return p
}

// Get implements [datastore.Read].
func (s *Store) Get(_ context.Context, key datastore.Key) ([]byte, error) {
	var c cursor
	// A sweep's new keys mostly fall between pages.
	if p := s.find(key.String()); p != nil && string(p.firstKey()) <= key.String() && string(c.seek(p, key.String())) == key.String() {
		return c.value(), nil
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
	from, c := prefix, new(cursor)
	results := query.ResultsFromIterator(q, query.Iterator{Next: func() (r query.Result, ok bool) {
		if p := s.find(from); p != nil {
			r.Key = string(c.seek(p, from))
		}
		if !strings.HasPrefix(r.Key, prefix) {
			c.page = nil // so that it may be asked again
			return query.Result{}, false
		}
		r.Size, from = len(c.value()), r.Key+"\x00"
		if !q.KeysOnly {
			r.Value = slices.Clone(c.value())
		}
		return r, true
	}})
	q.Prefix = ""
	return query.NaiveQueryApply(q, results), nil
}

// Put implements [datastore.Write].
func (s *Store) Put(_ context.Context, key datastore.Key, value []byte) error {
	s.apply([]change{{key: key.String(), value: value}})
	return nil
}

// Delete implements [datastore.Write].
func (s *Store) Delete(_ context.Context, key datastore.Key) error {
	s.apply([]change{{key: key.String(), deletes: true}})
	return nil
}

type change struct {
	key     string
	value   []byte
	deletes bool
}

// apply rewrites each page once, however many of the changes fall in it.
func (s *Store) apply(changes []change) {
	slices.SortStableFunc(changes, func(a, b change) int { return strings.Compare(a.key, b.key) })
	s.mu.Lock()
	defer s.mu.Unlock()
	b := binder{done: func(lastKey string, p *page) { s.pages.Set(lastKey, p) }}
	for len(changes) > 0 {
		lastKey, p, within := s.pageFrom(changes[0].key)
		n := len(changes)
		if within {
			n = sort.Search(n, func(i int) bool { return changes[i].key > lastKey })
		} else if lastKey, p, _ = s.pages.Max(); p == nil {
			p = new(page)
		}
		s.pages.Delete(lastKey)
		b.rewrite(p, changes[:n])
		changes = changes[n:]
	}
}

// Batch implements [datastore.Batching].
func (s *Store) Batch(context.Context) (datastore.Batch, error) { return &batch{store: s}, nil }

type batch struct {
	store   *Store
	changes []change
}

func (b *batch) Put(_ context.Context, key datastore.Key, value []byte) error {
	b.changes = append(b.changes, change{key: key.String(), value: value})
	return nil
}

func (b *batch) Delete(_ context.Context, key datastore.Key) error {
	b.changes = append(b.changes, change{key: key.String(), deletes: true})
	return nil
}

func (b *batch) Commit(context.Context) error {
	b.store.apply(b.changes)
	b.changes = nil
	return nil
}

// Sync has nothing to do.
func (*Store) Sync(context.Context, datastore.Key) error { return nil }

// Close has nothing to do.
func (*Store) Close() error { return nil }
