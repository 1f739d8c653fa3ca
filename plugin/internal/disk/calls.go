package disk

import (
	"context"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// This file passes calls on to the datastore that is open.

var (
	_ datastore.Batching            = (*Store)(nil)
	_ datastore.PersistentDatastore = (*Store)(nil)
	_ datastore.GCDatastore         = (*Store)(nil)
)

func read[T any](s *Store, call func(*opening) (T, error)) (none T, _ error) {
	s.using.RLock()
	defer s.using.RUnlock()
	if s.current.ended != nil {
		return none, s.current.ended
	}
	return call(s.current)
}

func (s *Store) write(call func(*opening) error) error {
	s.using.RLock()
	defer s.using.RUnlock()
	if s.current.ended != nil {
		return s.current.ended
	}
	return s.noted(call(s.current))
}

// Get implements [datastore.Read].
func (s *Store) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	return read(s, func(o *opening) ([]byte, error) { return o.Get(ctx, key) })
}

// Has implements [datastore.Read].
func (s *Store) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return read(s, func(o *opening) (bool, error) { return o.Has(ctx, key) })
}

// GetSize implements [datastore.Read].
func (s *Store) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return read(s, func(o *opening) (int, error) { return o.GetSize(ctx, key) })
}

// DiskUsage implements [datastore.PersistentDatastore].
func (s *Store) DiskUsage(ctx context.Context) (uint64, error) {
	return read(s, func(o *opening) (uint64, error) { return datastore.DiskUsage(ctx, o.Batching) })
}

// Put implements [datastore.Write].
func (s *Store) Put(ctx context.Context, key datastore.Key, value []byte) error {
	return s.write(func(o *opening) error { return o.Put(ctx, key, value) })
}

// Delete implements [datastore.Write].
func (s *Store) Delete(ctx context.Context, key datastore.Key) error {
	return s.write(func(o *opening) error { return o.Delete(ctx, key) })
}

// Sync implements [datastore.Datastore].
func (s *Store) Sync(ctx context.Context, prefix datastore.Key) error {
	return s.write(func(o *opening) error { return o.Sync(ctx, prefix) })
}

// CollectGarbage implements [datastore.GCDatastore].
func (s *Store) CollectGarbage(ctx context.Context) error {
	return s.write(func(o *opening) error {
		if collector, ok := o.Batching.(datastore.GCDatastore); ok {
			return collector.CollectGarbage(ctx)
		}
		return nil
	})
}

// Batch implements [datastore.Batching].
func (s *Store) Batch(ctx context.Context) (datastore.Batch, error) {
	return read(s, func(o *opening) (datastore.Batch, error) {
		inner, err := o.Batch(ctx)
		if err != nil {
			return nil, s.noted(err)
		}
		return &batch{s, o, inner}, nil
	})
}

type batch struct {
	store *Store
	of    *opening
	inner datastore.Batch
}

func (b *batch) write(call func() error) error {
	return b.store.write(func(o *opening) error {
		if o != b.of {
			return errReopened
		}
		return call()
	})
}

func (b *batch) Put(ctx context.Context, key datastore.Key, value []byte) error {
	return b.write(func() error { return b.inner.Put(ctx, key, value) })
}

func (b *batch) Delete(ctx context.Context, key datastore.Key) error {
	return b.write(func() error { return b.inner.Delete(ctx, key) })
}

func (b *batch) Commit(ctx context.Context) error {
	return b.write(func() error { return b.inner.Commit(ctx) })
}

// Query implements [datastore.Read].
func (s *Store) Query(ctx context.Context, q query.Query) (query.Results, error) {
	return read(s, func(o *opening) (query.Results, error) {
		inner, err := o.Query(ctx, q)
		if err != nil {
			return nil, err
		}
		r := &results{store: s, of: o, inner: inner}
		o.queries.Store(r, nil)
		return query.ResultsFromIterator(q, query.Iterator{Next: r.next, Close: r.close}), nil
	})
}

type results struct {
	store  *Store
	of     *opening
	inner  query.Results
	failed bool
}

// next ends with an error if the datastore has been closed. LevelDB's results would just
// end, and a short list of pins would have blocks collected.
func (r *results) next() (query.Result, bool) {
	r.store.using.RLock()
	defer r.store.using.RUnlock()
	if r.of.ended == nil {
		return r.inner.NextSync()
	}
	first := !r.failed
	r.failed = true
	return query.Result{Error: r.of.ended}, first
}

func (r *results) close() error {
	r.store.using.RLock()
	defer r.store.using.RUnlock()
	if r.of.ended != nil {
		return nil
	}
	r.of.queries.Delete(r)
	return r.inner.Close()
}
