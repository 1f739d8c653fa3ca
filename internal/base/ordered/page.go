package ordered

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

// pageBytes is how far a page's data grows. Only its last entry may reach beyond, so an offset fits a slot.
const pageBytes = 4 << 10

// A page holds the entries from its low bound up to the next page's. The garbage collector has no pointer to follow for an entry.
type page struct {
	low, high string // high is the low of next, and saves a look at it
	next      *page
	shared    int    // how many bytes the bounds, and so all keys between them, begin with alike
	base      uint32 // the number of low
	scale     uint64 // turns the numbers between the bounds into hints
	slots     []slot // in key order
	data      []byte // entries as in a batch, in any order; never overwritten, so it can be read without a lock
	dead      int    // the bytes of data that no slot points to
}

// A slot's hint is how far its key lies from the low bound to the high one. With it a search seldom has to touch the data.
type slot struct{ hint, offset uint16 }

func (p *page) covers(key []byte) bool {
	return (p.next == nil || string(key) < p.high) && string(key) >= p.low
}

// number returns the four bytes of key that follow the shared ones.
func (p *page) number(key []byte) uint32 {
	rest := key[p.shared:]
	if len(rest) >= 4 {
		return binary.BigEndian.Uint32(rest)
	}
	var padded [4]byte
	copy(padded[:], rest)
	return binary.BigEndian.Uint32(padded[:])
}

func (p *page) hint(key []byte) uint16 { return uint16(uint64(p.number(key)-p.base) * p.scale >> 32) }

// search returns the index of the first slot that is not below key, which the page must cover.
func (p *page) search(key []byte) (i int, found bool) {
	hint, end := p.hint(key), len(p.slots)
	// Where keys are spread evenly, the hint tells nearly where to look, which spares most misses of the cache.
	const near = 15
	guess := int(hint) * end >> 16
	if guess >= near && p.slots[guess-near].hint < hint {
		i = guess - near + 1
	}
	if guess+near < end && p.slots[guess+near].hint > hint {
		end = guess + near
	}
	for i < end {
		middle := (i + end) >> 1
		s := p.slots[middle]
		order := int(s.hint) - int(hint)
		if order == 0 {
			other, _, _ := decode(p.data[s.offset:])
			order = bytes.Compare(other, key)
			if order == 0 {
				return middle, true
			}
		}
		if order < 0 {
			i = middle + 1
		} else {
			end = middle
		}
	}
	return i, false
}

func (p *page) insert(i int, key, entry []byte) {
	p.slots = append(grow(p.slots, 1), slot{})
	copy(p.slots[i+1:], p.slots[i:])
	p.slots[i] = slot{p.hint(key), uint16(len(p.data))}
	p.data = append(grow(p.data, len(entry)), entry...)
}

func (p *page) remove(i int) {
	_, _, size := decode(p.data[p.slots[i].offset:])
	p.dead += size
	p.slots = slices.Delete(p.slots, i, i+1)
}

// grow makes room for n more. It adds a quarter where append would double.
func grow[T any](s []T, n int) []T {
	if len(s)+n <= cap(s) {
		return s
	}
	return append(slices.Grow([]T(nil), len(s)+max(n, len(s)/4)), s...)
}

func (p *page) appendEntries(entries [][]byte, slots []slot) [][]byte {
	for _, s := range slots {
		_, _, size := decode(p.data[s.offset:])
		entries = append(entries, p.data[s.offset:][:size])
	}
	return entries
}

// fill replaces all but the page's low bound. The entries are in order, and have size bytes together.
func (p *page) fill(entries [][]byte, size int, next *page) {
	*p = page{low: p.low, next: next}
	if next != nil {
		p.high = next.low
	}
	for p.shared < min(len(p.low), len(p.high)) && p.low[p.shared] == p.high[p.shared] {
		p.shared++
	}
	top := uint32(math.MaxUint32)
	if next != nil {
		top = p.number([]byte(p.high))
	}
	p.base = p.number([]byte(p.low))
	p.scale = (1<<48 - 1) / (uint64(top-p.base) + 1)
	room := size + min(size, pageBytes)/8
	if next != nil { // the store has outgrown a page, so this one will fill: growing it in steps would copy it several times
		room = max(size, pageBytes)
	}
	slots, data := grow(p.slots, len(entries)*room/max(1, size)), grow(p.data, room)
	for _, entry := range entries {
		key, _, _ := decode(entry)
		slots = append(slots, slot{p.hint(key), uint16(len(data))})
		data = append(data, entry...)
	}
	p.slots, p.data = slots, data
}
