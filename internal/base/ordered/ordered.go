// Package ordered is a store of short binary keys that can be read from any key on, which a
// datastore cannot. It lies in memory, in a folder, or in memory with a copy in a datastore.
package ordered

import (
	"encoding/binary"
	"iter"
)

// A Store is safe for concurrent use. No key is empty.
type Store interface {
	// Get returns nil if the key has no value, or an empty one.
	Get(key []byte) ([]byte, error)
	// GetMany is Get for each key, and much quicker on disk if they are in order.
	GetMany(keys [][]byte) ([][]byte, error)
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
	b.Grow(len(key) + len(value))
	b.log = append(binary.AppendUvarint(b.log, uint64(len(key))), key...)
	b.log = append(binary.AppendUvarint(b.log, uint64(len(value))+1), value...)
}

// Delete copies its argument.
func (b *Batch) Delete(key []byte) {
	b.Grow(len(key))
	b.log = append(binary.AppendUvarint(b.log, uint64(len(key))), key...)
	b.log = append(b.log, 0)
}

// Grow makes room for so many more bytes of changes. It at least doubles the log: append adds only
// a quarter to a long one, and so would copy it five times over.
func (b *Batch) Grow(size int) {
	size += 2 * binary.MaxVarintLen32
	if len(b.log)+size > cap(b.log) {
		b.log = append(make([]byte, 0, 2*len(b.log)+size), b.log...)
	}
}

func (b *Batch) changes() iter.Seq[change] {
	return func(yield func(change) bool) {
		for rest := b.log; len(rest) > 0; {
			key, value, size := decode(rest)
			if !yield(change{key, value, value == nil}) {
				return
			}
			rest = rest[size:]
		}
	}
}

// decode reads the change with which log begins, and says how long it is. Only a deletion's value is nil.
func decode(log []byte) (key, value []byte, size int) {
	length, n := binary.Uvarint(log)
	size = n + int(length)
	key = log[n:size:size]
	length, n = binary.Uvarint(log[size:])
	size += n
	if length == 0 {
		return key, nil, size
	}
	end := size + int(length) - 1
	return key, log[size:end:end], end
}

// End returns the first key after all that begin with prefix, which must have a byte other than 0xff.
func End(prefix []byte) []byte {
	last := len(prefix) - 1
	for prefix[last] == 0xff {
		last--
	}
	return append(prefix[:last:last], prefix[last]+1)
}
