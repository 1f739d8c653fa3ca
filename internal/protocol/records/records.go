// Package records is all that publishers, owners and readers decide about the records of
// names and addresses. Blocks are announced by package catalogue.
//
// It starts no goroutine and has no network or clock of its own: package dht drives
// it on a node, and the simulator drives the same code in virtual time.
package records

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var log = logging.Logger("skipstone/dht")

// Limits that all members share.
const (
	MaxLifetime = 48 * time.Hour
	MaxName     = 1 << 10
	MaxValue    = 32 << 10
	// PageRecords is the most records in one put or offer.
	PageRecords = 1024

	maxAnswered = 32 // records in one answer
)

// A Member is what this package needs of the peer that it runs on.
type Member interface {
	wire.Signer
	// Verify reports whether signer has signed a message.
	Verify(signer *cert.Certificate, message, signature []byte) bool
	Now() time.Time
	Self() cert.Contact
	// Contact returns a peer with the newest addresses that are known.
	Contact(*cert.Certificate) cert.Contact
	// SealContact encodes a contact, and OpenContact verifies one, which may have ended.
	SealContact(cert.Contact) []byte
	OpenContact([]byte) (cert.Contact, error)
	// Check says what has become of a certificate by a given time.
	Check(*cert.Certificate, time.Time) trust.Verdict
	// Uint64 is unpredictable.
	Uint64() uint64
}

// KeyOf returns the key of a multihash, peer ID or name.
func KeyOf(name []byte) cert.Key {
	sum := sha256.Sum256(name)
	return cert.Key(sum[:])
}

// A Place is one of the stretches of the ring at which a record is kept. The k
// owners of one are all faulty with probability f^k, and those of all with f^3k.
type Place uint32

// Places is how many there are.
const Places Place = 3

// Of returns where the records under a key lie at the place. Places are a third of
// the ring apart, so that they share no owner in any but the smallest networks.
func (p Place) Of(key cert.Key) cert.Key { return turned(key, p.Offset()) }

// Offset returns how far along the ring the place is from the first.
func (p Place) Offset() uint64 { return uint64(p) * (math.MaxUint64 / uint64(Places)) }

// origin is the inverse of Of.
func (p Place) origin(at cert.Key) cert.Key { return turned(at, -p.Offset()) }

func turned(key cert.Key, by uint64) cert.Key {
	if len(key) != sha256.Size {
		return key
	}
	return cert.Key(binary.BigEndian.AppendUint64(nil, key.Position()+by)) + key[8:]
}

// A Record has been verified, or made here. It is immutable.
type Record struct {
	*pb.Record
	// By is its publisher.
	By cert.Contact
}

// At returns where the record lies at a place.
func (r Record) At(p Place) cert.Key { return p.Of(cert.Key(r.Key)) }

// Summary stands for the record in an offer.
func (r Record) Summary() *pb.Summary {
	s := &pb.Summary{Kind: r.Kind, Key: r.Key, Publisher: r.Publisher, Expires: r.Expires}
	if r.Kind == pb.RecordKind_VALUE {
		s.Digest = []byte(KeyOf(r.Value))
	}
	return s
}

func expired(r *pb.Record, now time.Time) bool { return r.Expires <= now.UnixMilli() }
