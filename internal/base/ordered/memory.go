package ordered

import (
	"slices"
	"sync"

	"github.com/tidwall/btree"
)

// Memory is a [Store] in memory. The zero value is empty.
type Memory struct {
	mu   sync.RWMutex
	tree btree.Map[string, []byte]
}

// Get implements [Store].
func (m *Memory) Get(key []byte) ([]byte, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	value, _ := m.tree.Get(string(key))
	return append([]byte(nil), value...), nil
}

// Scan implements [Store].
func (m *Memory) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	for next := string(from); ; {
		var key string
		var value []byte
		m.mu.RLock()
		m.tree.Ascend(next, func(k string, v []byte) bool {
			key, value = k, v
			return false
		})
		m.mu.RUnlock()
		if key == "" || key >= string(to) || !visit([]byte(key), value) {
			return nil
		}
		next = key + "\x00"
	}
}

// Write implements [Store].
func (m *Memory) Write(b *Batch) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for c := range b.changes() {
		if c.deletes {
			m.tree.Delete(string(c.key))
		} else {
			m.tree.Set(string(c.key), slices.Clone(c.value))
		}
	}
	return nil
}

// Sync has nothing to do.
func (*Memory) Sync() error { return nil }

// Close has nothing to do.
func (*Memory) Close() error { return nil }
