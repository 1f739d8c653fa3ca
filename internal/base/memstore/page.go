package memstore

import (
	"encoding/binary"
	"slices"
)

// A page is a run of entries in key order, and is immutable. Each key and each value is kept as
// its difference from the one before. Neighbouring records have most bytes in common, and the
// garbage collector has three objects to look at for a whole page.
type page struct {
	keys, values []byte
	entries      int
}

const (
	pageEntries = 32
	// pageBytes ends a page of large values early, as a write copies its whole page.
	pageBytes = 16 << 10
	word      = 8
)

// appendDelta encodes next as its length, and then pairs of runs: so many bytes as in previous,
// and so many that follow.
func appendDelta(b, previous, next []byte) []byte {
	common := min(len(previous), len(next))
	same := func(i int) bool {
		return i+word <= common && binary.LittleEndian.Uint64(previous[i:]) == binary.LittleEndian.Uint64(next[i:])
	}
	b = binary.AppendUvarint(b, uint64(len(next)))
	for i := 0; i < len(next); {
		start := i
		for same(i) {
			i += word
		}
		from := i
		for i < len(next) && !same(i) {
			i = min(i+word, len(next))
		}
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(from-start)), uint64(i-from))
		b = append(b, next[from:i]...)
	}
	return b
}

// A column decodes the keys or the values of a page, each over the last.
type column struct{ rest, current []byte }

func (c *column) next() []byte {
	size, rest := cutNumber(c.rest)
	c.current = slices.Grow(c.current, max(0, size-len(c.current)))[:size]
	for i := 0; i < size; {
		var same, fresh int
		same, rest = cutNumber(rest)
		fresh, rest = cutNumber(rest)
		copy(c.current[i+same:], rest[:fresh])
		i, rest = i+same+fresh, rest[fresh:]
	}
	c.rest = rest
	return c.current
}

func cutNumber(b []byte) (n int, rest []byte) {
	u, size := binary.Uvarint(b)
	return int(u), b[size:]
}

// firstKey needs no decoding, as it differs from nothing in one run.
func (p *page) firstKey() []byte {
	size, rest := cutNumber(p.keys)
	if size > 0 {
		_, rest = cutNumber(rest)
		_, rest = cutNumber(rest)
	}
	return rest[:size]
}

// A cursor reads a page forwards.
type cursor struct {
	page         *page
	keys, values column
	// behind is by how many entries the values lag, as most seeks want none.
	behind int
}

// seek returns the first key of p that is not below from, which must exist. If the last seek was
// in p too, from must lie beyond its result.
func (c *cursor) seek(p *page, from string) []byte {
	if p != c.page {
		*c = cursor{p, column{p.keys, c.keys.current}, column{p.values, c.values.current}, 0}
	}
	for c.behind++; string(c.keys.next()) < from; {
		c.behind++
	}
	return c.keys.current
}

// value returns that of the last seek, which the next overwrites.
func (c *cursor) value() []byte {
	for ; c.behind > 0; c.behind-- {
		c.values.next()
	}
	return c.values.current
}

// A binder makes pages of the entries that it is given in order.
type binder struct {
	perPage    int
	done       func(lastKey string, p *page)
	open       page
	key, value []byte // of the last entry
}

func (b *binder) add(key, value []byte) {
	b.open = page{appendDelta(b.open.keys, b.key, key), appendDelta(b.open.values, b.value, value), b.open.entries + 1}
	b.key, b.value = append(b.key[:0], key...), append(b.value[:0], value...)
	if b.open.entries == b.perPage || len(b.open.values) >= pageBytes {
		b.flush()
	}
}

func (b *binder) flush() {
	if b.open.entries > 0 {
		b.done(string(b.key), &page{slices.Clone(b.open.keys), slices.Clone(b.open.values), b.open.entries})
	}
	b.open, b.key, b.value = page{keys: b.open.keys[:0], values: b.open.values[:0]}, b.key[:0], b.value[:0]
}

// rewrite binds p's entries with some changes, which are in key order. Of those to one key, the
// last counts. The pages are filled evenly, so that each has room for later writes.
func (b *binder) rewrite(p *page, changes []change) {
	most := p.entries + len(changes)
	pages := (most + pageEntries - 1) / pageEntries
	b.perPage = (most + pages - 1) / pages
	var key []byte
	take := func() {
		c := changes[0]
		changes = changes[1:]
		if !c.deletes && (len(changes) == 0 || changes[0].key != c.key) {
			key = append(key[:0], c.key...)
			b.add(key, c.value)
		}
	}
	keys, values := column{rest: p.keys}, column{rest: p.values}
	for range p.entries {
		old, value := keys.next(), values.next()
		for len(changes) > 0 && changes[0].key < string(old) {
			take()
		}
		if len(changes) == 0 || changes[0].key != string(old) {
			b.add(old, value)
		}
	}
	for len(changes) > 0 {
		take()
	}
	b.flush()
}
