package ordered

import (
	"context"
	"encoding/hex"
	"fmt"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

type mirror struct {
	Memory
	ctx     context.Context
	ds      datastore.Batching
	prefix  datastore.Key
	writing sync.Mutex // so that both copies take batches in one order
}

// Mirror returns a [Memory] that is loaded from the keys of ds under prefix, and that writes each batch there first.
// A batch is as atomic as those of ds are. The end of ctx ends only the loading, and Close leaves ds open.
func Mirror(ctx context.Context, ds datastore.Batching, prefix string) (Store, error) {
	m := &mirror{ctx: context.WithoutCancel(ctx), ds: ds, prefix: datastore.NewKey(prefix)}
	var b Batch
	for entry, err := range datastore.QueryIter(ctx, ds, query.Query{Prefix: m.prefix.String()}) {
		if err != nil {
			return nil, fmt.Errorf("reading %s in the datastore: %w", m.prefix, err)
		}
		key, err := hex.DecodeString(datastore.RawKey(entry.Key).BaseNamespace())
		if err != nil {
			return nil, fmt.Errorf("the datastore's key %s is damaged, and can be removed: %w", entry.Key, err)
		}
		b.log = b.log[:0]
		b.Put(key, entry.Value)
		_ = m.Memory.Write(&b) // memory does not fail
	}
	return m, nil
}

func (m *mirror) Write(b *Batch) error {
	m.writing.Lock()
	defer m.writing.Unlock()
	err := m.writeThrough(b)
	if err != nil {
		return fmt.Errorf("writing %s in the datastore: %w", m.prefix, err)
	}
	return m.Memory.Write(b)
}

func (m *mirror) writeThrough(b *Batch) error {
	batch, err := m.ds.Batch(m.ctx)
	if err != nil {
		return err
	}
	for c := range b.changes() {
		key := m.prefix.ChildString(hex.EncodeToString(c.key))
		if c.deletes {
			err = batch.Delete(m.ctx, key)
		} else {
			err = batch.Put(m.ctx, key, append([]byte{}, c.value...)) // a datastore may keep what it is given
		}
		if err != nil {
			return err
		}
	}
	return batch.Commit(m.ctx)
}

func (m *mirror) Sync() error { return m.ds.Sync(m.ctx, m.prefix) }
