// Package ordered is a store of short binary keys that can be read from any key on, which a
// datastore cannot. It lies in memory, in a folder, or in memory with a copy in a datastore.
package ordered

import (
	"encoding/binary"
	"iter"
)

// A Store is safe for concurrent use.
type Store interface {
	// Get returns nil if the key has no value, or an empty one.
	Get(key []byte) ([]byte, error)
	// Scan visits the keys from from up to but not including to, in order, until visit returns false.
	// What visit is given is valid only during its call. It may use the store, and may or may not see later writes.
	Scan(from, to []byte, visit func(key, value []byte) bool) error
	// Write makes all of a batch's changes or, if it fails or the machine crashes, none.
	Write(*Batch) error
	// Sync returns once all that has been written would outlast a crash.
	Sync() error
	Close() error
}

// A Batch is changes, of which the last to a key counts. The zero value is empty.
type Batch struct{ log []byte }

// A change is one entry of a batch.
type change struct {
	key, value []byte
	deletes    bool
}

// Put copies its arguments.
func (b *Batch) Put(key, value []byte) {
	b.log = append(binary.AppendUvarint(b.log, uint64(len(key))), key...)
	b.log = append(binary.AppendUvarint(b.log, uint64(len(value))+1), value...)
}

// Delete copies its argument.
func (b *Batch) Delete(key []byte) {
	b.log = append(binary.AppendUvarint(b.log, uint64(len(key))), key...)
	b.log = append(b.log, 0)
}

func (b *Batch) changes() iter.Seq[change] {
	return func(yield func(change) bool) {
		for rest := b.log; len(rest) > 0; {
			size, n := binary.Uvarint(rest)
			c := change{key: rest[n:][:size]}
			rest = rest[n:][size:]
			size, n = binary.Uvarint(rest)
			rest = rest[n:]
			c.deletes = size == 0
			if !c.deletes {
				c.value, rest = rest[:size-1], rest[size-1:]
			}
			if !yield(c) {
				return
			}
		}
	}
}

// End returns the first key after all that begin with prefix, which must have a byte other than 0xff.
func End(prefix []byte) []byte {
	last := len(prefix) - 1
	for prefix[last] == 0xff {
		last--
	}
	return append(prefix[:last:last], prefix[last]+1)
}
