package cert

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

// maxCertificateSize leaves room for an 8192-bit RSA identity, and all stewards' signatures.
const maxCertificateSize = 3 << 10

const renewalAge = 24 * time.Hour

// A Certificate binds a peer to its place in a network, for a time.
type Certificate struct {
	// Key and Vector are the peer's place in the skip graph.
	Key    Key
	Vector Vector
	// Generation counts the heirs that the place has had since it was drawn.
	Generation uint64

	Network   peer.ID
	Peer      peer.ID
	PublicKey crypto.PubKey
	// Client marks a peer that uses the network but holds no place in it.
	Client bool
	// Issued and Expires are on the authority's clock.
	Issued, Expires time.Time
	// Approval is the stewards' consent to the place, in a locked network.
	Approval Approval

	raw    []byte
	issuer peer.ID
	// approvedUnder is the register under which Approval has been found good, or nil.
	approvedUnder *Amendment
}

// SignCertificate returns c as signed by the authority. Network and Peer are
// derived from the two keys, and times are cut to milliseconds. If the key is not the
// network's first, open the result with a [Verifier] before using it.
func SignCertificate(authority crypto.PrivKey, c Certificate) (*Certificate, error) {
	network, err := peer.IDFromPrivateKey(authority)
	if err != nil {
		return nil, err
	}
	publicKey, err := crypto.MarshalPublicKey(c.PublicKey)
	if err != nil {
		return nil, err
	}
	body := &pb.Certificate{
		PublicKey:  publicKey,
		Key:        []byte(c.Key),
		Vector:     string(c.Vector),
		Client:     c.Client,
		Issued:     c.Issued.UnixMilli(),
		Expires:    c.Expires.UnixMilli(),
		Approval:   c.Approval,
		Generation: c.Generation,
	}
	raw, err := seal(document{certificateDomain, body}, authority)
	if err != nil {
		return nil, err
	}
	return newCertificate(network, network, body, raw)
}

func (c *Charter) openCertificate(raw []byte) (*Certificate, error) {
	crt, err := c.openIssued(raw)
	if err != nil {
		return nil, err
	} else if !c.Honours(crt) {
		return nil, fmt.Errorf("certificate: %w", ErrVoid)
	}
	return c.Cut(crt), nil
}

// Cut bounds the times of a certificate that an earlier authority has signed, as that can write
// any. Opening one does so, but it may have been opened before the rotation.
func (c *Charter) Cut(crt *Certificate) *Certificate {
	succession := c.succession(crt.issuer)
	if succession < 0 || succession == len(c.rotations) {
		return crt
	}
	cut := *crt
	for _, a := range c.rotations[succession:] {
		if cut.Expires.After(a.Rotation.Until) {
			cut.Expires = a.Rotation.Until
		}
		if a.Rotation.Stolen && cut.Issued.After(a.Time) {
			cut.Issued = a.Time
		}
	}
	return &cut
}

// openIssued takes what any of the network's authorities has signed.
func (c *Charter) openIssued(raw []byte) (*Certificate, error) {
	var body pb.Certificate
	issuer, err := open(raw, maxCertificateSize, document{certificateDomain, &body})
	if err == nil && c.succession(issuer) < 0 {
		err = ErrForeign
	}
	if err != nil {
		return nil, fmt.Errorf("certificate: %w", err)
	}
	crt, err := newCertificate(c.Network, issuer, &body, raw)
	if err == nil {
		err = c.checkPlace(crt.Place())
	}
	if err != nil {
		return nil, fmt.Errorf("certificate: %w: %w", ErrForged, err)
	}
	if c.Approves(crt.Place(), crt.Approval) {
		crt.approvedUnder = c.register
	}
	return crt, nil
}

func newCertificate(network, issuer peer.ID, body *pb.Certificate, raw []byte) (*Certificate, error) {
	publicKey, err := crypto.UnmarshalPublicKey(body.PublicKey)
	if err != nil {
		return nil, err
	}
	id, err := peer.IDFromPublicKey(publicKey)
	if err != nil {
		return nil, err
	}
	return &Certificate{
		Network:    network,
		Peer:       id,
		PublicKey:  publicKey,
		Key:        Key(body.Key),
		Vector:     Vector(body.Vector),
		Client:     body.Client,
		Issued:     time.UnixMilli(body.Issued),
		Expires:    time.UnixMilli(body.Expires),
		Approval:   body.Approval,
		Generation: body.Generation,
		raw:        raw,
		issuer:     issuer,
	}, nil
}

// checkPlace lets tables index by digit without fear, whatever was signed.
func (c *Charter) checkPlace(crt Place) error {
	if len(crt.Key) > MaxKeySize || (crt.Key == "" && !crt.Client) {
		return errors.New("its key is empty or too long")
	}
	if len(crt.Vector) != VectorSize {
		return errors.New("its vector has the wrong length")
	}
	for _, digit := range []byte(crt.Vector) {
		if digit < '0' || int(digit-'0') >= c.Alphabet {
			return errors.New("its vector has a digit outside the alphabet")
		}
	}
	return nil
}

// Bytes returns the signed certificate. The caller must not change it.
func (c *Certificate) Bytes() []byte { return c.raw }

// Issuer returns the authority that signed the certificate.
func (c *Certificate) Issuer() peer.ID { return c.issuer }

// Place returns what the certificate says that renewing it does not change.
func (c *Certificate) Place() Place { return Place{c.Peer, c.Key, c.Vector, c.Client} }

// Succeeds reports whether c's holder has inherited the place of another, whose certificate has thus ended.
func (c *Certificate) Succeeds(other *Certificate) bool {
	return c.Key == other.Key && c.Vector == other.Vector && c.Generation > other.Generation
}

// Expired reports whether the certificate has run out at now, a time on the
// authority's clock.
func (c *Certificate) Expired(now time.Time) bool { return !now.Before(c.Expires) }

// RenewalDue returns when the certificate is to be renewed: after a day, or at its half-life if that
// comes first. What is left of it then is how long its holder can always do without the authority.
func (c *Certificate) RenewalDue() time.Time {
	return c.Issued.Add(min(renewalAge, c.Expires.Sub(c.Issued)/2))
}

// HalfLife returns when half of the certificate's life has passed.
func (c *Certificate) HalfLife() time.Time { return c.Issued.Add(c.Expires.Sub(c.Issued) / 2) }

// Signed reports whether the certificate's holder signed message.
func (c *Certificate) Signed(message, signature []byte) bool {
	ok, err := c.PublicKey.Verify(message, signature)
	return ok && err == nil
}
