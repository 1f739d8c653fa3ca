package ordered

import (
	"bytes"
	"sync"

	"github.com/tidwall/btree"
)

// Memory is a [Store] in memory. The zero value is empty. It is quickest with batches that are in key order.
type Memory struct {
	mu    sync.RWMutex
	pages btree.Map[string, *page] // by their low bounds
}

// find returns the page in which key belongs, or nil if nothing was ever written.
func (m *Memory) find(key []byte) (found *page) {
	m.pages.Descend(string(key), func(_ string, p *page) bool {
		found = p
		return false
	})
	return found
}

// Get implements [Store].
func (m *Memory) Get(key []byte) ([]byte, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	p := m.find(key)
	if p == nil {
		return nil, nil
	}
	i, found := p.search(key)
	if !found {
		return nil, nil
	}
	_, value, _ := decode(p.data[p.slots[i].offset:])
	return append([]byte(nil), value...), nil
}

// GetMany implements [Store].
func (m *Memory) GetMany(keys [][]byte) ([][]byte, error) {
	values := make([][]byte, len(keys))
	for i, key := range keys {
		values[i], _ = m.Get(key) // memory does not fail
	}
	return values, nil
}

// Scan implements [Store]. It holds no lock during a visit.
func (m *Memory) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	var slots [64]slot
	for after := false; ; after = true {
		data, n := m.read(from, after, slots[:])
		if n == 0 {
			return nil
		}
		for _, s := range slots[:n] {
			key, value, _ := decode(data[s.offset:])
			if bytes.Compare(key, to) >= 0 || !visit(key, value) {
				return nil
			}
			from = key
		}
	}
}

// read copies the slots of some entries from a key on, or after it, and returns the data that they point into.
func (m *Memory) read(from []byte, after bool, slots []slot) (data []byte, n int) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	p := m.find(from)
	if p == nil {
		return nil, 0
	}
	i, found := p.search(from)
	if found && after {
		i++
	}
	for i == len(p.slots) && p.next != nil {
		p, i = p.next, 0
	}
	return p.data, copy(slots, p.slots[i:])
}

// Write implements [Store].
func (m *Memory) Write(b *Batch) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pages.Len() == 0 {
		first := new(page)
		first.fill(nil, 0, nil)
		m.pages.Set("", first)
	}
	var p *page
	for rest := b.log; len(rest) > 0; {
		key, value, size := decode(rest)
		if p != nil && !p.covers(key) {
			p = p.next
		}
		if p == nil || !p.covers(key) {
			p = m.find(key)
		}
		i, found := p.search(key)
		if found {
			p.remove(i)
		}
		switch entry := rest[:size]; {
		case value != nil && len(p.data)+size > pageBytes:
			m.repack(p, i, entry)
		case value != nil:
			p.insert(i, key, entry)
		case 2*p.dead > len(p.data):
			m.repack(p, i, nil)
		}
		rest = rest[size:]
	}
	return nil
}

// repack makes p anew without its dead bytes, and with entry, if there is one, at index i.
// A page that has become small takes in the next, and one that is nearly full is split.
func (m *Memory) repack(p *page, i int, entry []byte) {
	entries := p.appendEntries(make([][]byte, 0, 512), p.slots[:i])
	if entry != nil {
		entries = append(entries, entry)
	}
	entries = p.appendEntries(entries, p.slots[i:])
	size, next := len(p.data)-p.dead+len(entry), p.next
	if size < pageBytes/8 && next != nil {
		entries = next.appendEntries(entries, next.slots)
		size += len(next.data) - next.dead
		m.pages.Delete(next.low)
		next = next.next
	}
	share := size
	if size > pageBytes*3/4 {
		share = min(size/2, pageBytes*3/4)
	}
	for {
		n, taken := 0, 0
		for n < len(entries) && taken <= share {
			taken += len(entries[n])
			n++
		}
		if n == len(entries) {
			p.fill(entries, taken, next)
			return
		}
		low, _, _ := decode(entries[n])
		p.fill(entries[:n], taken, &page{low: string(low)})
		p, entries = p.next, entries[n:]
		m.pages.Set(p.low, p)
	}
}

// Sync has nothing to do.
func (*Memory) Sync() error { return nil }

// Close has nothing to do.
func (*Memory) Close() error { return nil }
