// Package cert has the signed documents by which a program knows a Skipstone network and its
// members: the [Charter] that fixes its parameters, and the [Certificate] that gives a member its place.
//
// Documents are immutable once signed or opened, and may be shared between goroutines.
package cert

import (
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Every error from opening a document wraps one of these.
var (
	// ErrForged means that a document is malformed or its signature is wrong.
	ErrForged = cert.ErrForged
	// ErrForeign means that a document was signed by another authority, or by a key that was stolen.
	ErrForeign = cert.ErrForeign
	// ErrVoid means that the network's stewards have voided a certificate.
	ErrVoid = cert.ErrVoid
)

// Params are the parameters that all members of a network share. Those from Epoch on may be zero.
//
//	K                  int            paths at each hop, and owners of each key: 2 to 32
//	Alphabet           int            values of a vector's digit: 2 to 10
//	NamedKeys          bool           the operator chooses each member's key
//	Epoch              time.Duration  how long an identity key lasts; 24 hours
//	IntroductionGroups int            the last join group that introduces hidden services; 4
//	OpenAdmission      bool           anyone may ask to join, and the members vote
//	Registrars         int            how many members judge a newcomer; 10
//	PerAddress         int            how many may join by vote from one address; 2
type Params = cert.Params

// DefaultParams returns the parameters of a network that states none.
func DefaultParams() Params { return cert.DefaultParams() }

// A Charter is a network's [Params], signed by its first authority, with the stewards' amendments
// since. Its field Network is that authority's peer ID, which names the network for good.
type Charter = cert.Charter

// SignCharter founds the network of the given authority.
func SignCharter(authority crypto.PrivKey, p Params) (*Charter, error) {
	return cert.SignCharter(authority, p)
}

// A Fork is two amendments that are both duly signed, and follow the same one. It is an error,
// and proof that someone has signed twice.
type Fork = cert.Fork

// A Key is a position on the ring: a string of at most 128 bytes, ordered bytewise. As text, and
// in JSON, it is lower-case hex.
type Key = cert.Key

// SlotKey returns the key of the member with the given join number in a network of assigned keys.
func SlotKey(number uint64) Key { return cert.SlotKey(number) }

// A Vector is a string of [VectorSize] digits, each less than the network's alphabet. Members
// whose vectors share i leading digits share the ring of level i.
type Vector = cert.Vector

// VectorSize is the number of digits in a [Vector].
const VectorSize = cert.VectorSize

// A Certificate binds a peer to its place in a network, for a time. Its method Bytes returns it as
// signed, Expired says whether it has run out, and RenewalDue when it is renewed.
//
//	Network, Peer   peer.ID
//	PublicKey       crypto.PubKey  the peer's
//	Key             Key            its place in the skip graph, with Vector
//	Vector          Vector
//	Client          bool           it uses the network, and holds no place in it
//	Issued, Expires time.Time      on the authority's clock
type Certificate = cert.Certificate

// SignCertificate returns c as signed by the authority. Network and Peer are derived from the two keys.
func SignCertificate(authority crypto.PrivKey, c Certificate) (*Certificate, error) {
	return cert.SignCertificate(authority, c)
}

// Addresses is a libp2p peer record, and embeds the peer.AddrInfo at which a peer says that it listens.
type Addresses = cert.Addresses

// A Contact embeds a [Certificate], and has the field Addresses, which is nil if they are unknown.
type Contact = cert.Contact

// A Verifier opens one network's documents, with its methods Certificate and Contact. It does not
// look at the time, and is safe for concurrent use.
type Verifier = cert.Verifier

// NewVerifier returns a verifier for the charter's network, as it is under that charter's amendments.
func NewVerifier(c *Charter) *Verifier { return cert.NewVerifier(c) }
