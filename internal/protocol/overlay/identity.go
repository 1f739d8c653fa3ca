package overlay

import (
	"math/rand/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// An Identity signs and verifies records as a book's node. It implements records.Member.
type Identity struct{ *Book }

// Sign signs with the node's key.
func (i Identity) Sign(message []byte) ([]byte, error) { return i.key.Sign(message) }

// OpenContact is [Book.Open].
func (i Identity) OpenContact(raw []byte) (cert.Contact, error) { return i.Open(raw) }

// SealContact returns what OpenContact takes.
func (Identity) SealContact(c cert.Contact) []byte { return c.Bytes() }

// Uint64 is unpredictable.
func (Identity) Uint64() uint64 { return rand.Uint64() }
