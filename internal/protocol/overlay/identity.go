package overlay

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

// An Identity signs and verifies records as a book's node. It implements records.Member.
type Identity struct{ *Book }

// Sign signs with the node's key.
func (i Identity) Sign(message []byte) ([]byte, error) { return i.key.Sign(message) }

// OpenContact is [Book.Open], but also takes a void certificate, which still shows who has put a name.
func (i Identity) OpenContact(raw []byte) (cert.Contact, error) {
	contact, err := i.Open(raw)
	if !errors.Is(err, cert.ErrVoid) {
		return contact, err
	}
	contact, lenientErr := i.Trust().Lenient().Contact(raw)
	if lenientErr != nil || !i.Ended(contact.Certificate) {
		return cert.Contact{}, err
	}
	return contact, nil
}

// Check is [trust.State.Check] by the current state.
func (i Identity) Check(c *cert.Certificate, now time.Time) trust.Verdict {
	return i.Trust().Check(c, now)
}

// SealContact returns what OpenContact takes.
func (Identity) SealContact(c cert.Contact) []byte { return c.Bytes() }

// Uint64 is unpredictable.
func (Identity) Uint64() uint64 { return rand.Uint64() }
