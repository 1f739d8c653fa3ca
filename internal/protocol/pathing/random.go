package pathing

import (
	crand "crypto/rand"
	"encoding/binary"
	"math/rand/v2"
)

// Random is unpredictable, and safe for concurrent use.
var Random = rand.New(systemSource{})

type systemSource struct{}

func (systemSource) Uint64() uint64 { return binary.LittleEndian.Uint64(RandomBytes(8)) }

// RandomBytes returns so many unpredictable bytes.
func RandomBytes(n int) []byte {
	b := make([]byte, n)
	crand.Read(b)
	return b
}
