package cert

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/bits"
)

const (
	// MaxKeySize is the length in bytes of the longest key.
	MaxKeySize = 128
	// VectorSize is the number of digits in a membership vector.
	VectorSize = 32
)

// A Key is a position on the ring: a byte string, ordered bytewise. As text,
// and in JSON, it is lower-case hex.
type Key string

// SlotKey returns the key of the member with the given join number in a
// network of assigned keys: the number with its 64 bits reversed, big-endian.
func SlotKey(number uint64) Key {
	return Key(binary.BigEndian.AppendUint64(nil, bits.Reverse64(number)))
}

// Position returns the key's first eight bytes, padded with zeros, as a
// number. Differences of positions measure distance on a ring of assigned keys.
func (k Key) Position() uint64 {
	var head [8]byte
	copy(head[:], k)
	return binary.BigEndian.Uint64(head[:])
}

// String returns the key in hex.
func (k Key) String() string { return hex.EncodeToString([]byte(k)) }

// MarshalText implements [encoding.TextMarshaler].
func (k Key) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (k *Key) UnmarshalText(text []byte) error {
	raw, err := hex.AppendDecode(nil, text)
	if err != nil {
		return fmt.Errorf("key is not hex: %w", err)
	}
	if len(raw) > MaxKeySize {
		return fmt.Errorf("key has %d bytes, and the limit is %d", len(raw), MaxKeySize)
	}
	*k = Key(raw)
	return nil
}

// A Vector is a membership vector: [VectorSize] decimal digits, each less than
// the network's alphabet. Members whose vectors share i leading digits share
// the ring of level i.
type Vector string

// Shared returns the number of leading digits that v and w have in common.
func (v Vector) Shared(w Vector) int {
	n := min(len(v), len(w))
	for i := range n {
		if v[i] != w[i] {
			return i
		}
	}
	return n
}
