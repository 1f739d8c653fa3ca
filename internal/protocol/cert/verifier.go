package cert

import (
	"crypto/sha256"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/memo"
	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

const verifierCacheSize = 4096

// A Verifier opens the contacts of one network, and remembers the latest so
// that a signature is checked once however often it is seen. It is safe for
// concurrent use.
type Verifier struct {
	certificates opener[Certificate]
	addresses    opener[Addresses]
}

// NewVerifier returns a verifier for the charter's network.
func NewVerifier(c *Charter) *Verifier {
	return &Verifier{certificates: newOpener(c.openCertificate), addresses: newOpener(openAddresses)}
}

// NewLenientVerifier returns a verifier that also opens void certificates, with the times that
// they state. That shows whose a certificate once was, and not that it counts.
func NewLenientVerifier(c *Charter) *Verifier {
	return &Verifier{certificates: newOpener(c.openIssued), addresses: newOpener(openAddresses)}
}

// Certificate verifies what [Certificate.Bytes] returned. It does not look at
// the time: see [Certificate.Expired].
func (v *Verifier) Certificate(raw []byte) (*Certificate, error) { return v.certificates.get(raw) }

// Contact is [Verifier.Certificate] for what [Contact.Bytes] returned.
func (v *Verifier) Contact(raw []byte) (Contact, error) {
	var body pb.Contact
	if err := proto.Unmarshal(raw, &body); err != nil {
		return Contact{}, fmt.Errorf("contact: %w: %w", ErrForged, err)
	}
	crt, err := v.certificates.get(body.Certificate)
	if err != nil || len(body.PeerRecord) == 0 {
		return Contact{Certificate: crt}, err
	}
	addrs, err := v.addresses.get(body.PeerRecord)
	if err != nil {
		return Contact{}, err
	}
	if addrs.ID != crt.Peer {
		return Contact{}, fmt.Errorf("contact: %w: the addresses are another peer's", ErrForged)
	}
	return Contact{crt, addrs}, nil
}

// An opener caches the successes of open.
type opener[T Certificate | Addresses] struct {
	open  func([]byte) (*T, error)
	cache *memo.Cache[T]
}

func newOpener[T Certificate | Addresses](open func([]byte) (*T, error)) opener[T] {
	return opener[T]{open, memo.New[T](verifierCacheSize)}
}

func (m opener[T]) get(raw []byte) (*T, error) {
	sum := sha256.Sum256(raw)
	if doc, ok := m.cache.Get(sum); ok {
		return doc, nil
	}
	doc, err := m.open(raw)
	if err == nil {
		m.cache.Add(sum, doc)
	}
	return doc, err
}
