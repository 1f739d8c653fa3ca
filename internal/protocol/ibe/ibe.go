// Package ibe is identity-based encryption of 32-byte keys: Boneh and Franklin's
// FullIdent, which is BasicIdent under the Fujisaki-Okamoto transform, on
// BLS12-381. Identities and their keys are in G2, and ciphertexts begin in G1.
//
// A ciphertext does not show which identity it is for. Whoever has the master key
// can open all of them.
package ibe

import (
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"io"
	"time"

	bls "github.com/cloudflare/circl/ecc/bls12381"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Sizes in bytes.
const (
	SecretSize     = 32
	CiphertextSize = bls.G1SizeCompressed + 2*SecretSize
)

const hashDomain = "SKIPSTONE-IBE-V01-CS01-with-BLS12381G2_XMD:SHA-256_SSWU_RO_"

// Errors hold nothing of what caused them.
var (
	ErrDecrypt = errors.New("the ciphertext is for another identity, or has been altered")
	ErrPoint   = errors.New("not a valid point of the curve")
)

// A Secret is what is encrypted.
type Secret [SecretSize]byte

// A Ciphertext is the paper's U, V and W.
type Ciphertext [CiphertextSize]byte

// A Kind keeps slots and service names apart.
type Kind byte

// The kinds of identity.
const (
	Slot Kind = iota + 1
	Service
)

// An Epoch numbers the periods for which a key is good.
type Epoch uint64

// EpochAt returns the epoch of a time, for epochs of the given length.
func EpochAt(t time.Time, length time.Duration) Epoch {
	return Epoch(t.UnixMilli() / length.Milliseconds())
}

// End returns when the next epoch begins.
func (e Epoch) End(length time.Duration) time.Time {
	return time.UnixMilli(int64(e+1) * length.Milliseconds())
}

// An Identity is a public key that anyone can write down.
type Identity struct {
	Network peer.ID
	Kind    Kind
	Name    string
	Epoch   Epoch
}

// SlotName returns the name of a slot's identity. Each heir has another, since its forerunners still
// have their keys.
func SlotName(slot cert.Key, generation uint64) string {
	if generation == 0 {
		return string(slot)
	}
	return string(binary.BigEndian.AppendUint64([]byte(slot), generation))
}

func (id Identity) point() *bls.G2 {
	b := binary.BigEndian.AppendUint64([]byte{byte(id.Kind)}, uint64(id.Epoch))
	b = append(binary.AppendUvarint(b, uint64(len(id.Network))), id.Network...)
	q := new(bls.G2)
	q.Hash(append(b, id.Name...), []byte(hashDomain))
	return q
}

func derive(label string, input []byte, size int) []byte {
	out, _ := hkdf.Key(sha256.New, input, nil, "skipstone/ibe/1 "+label, size) // fails only for a size above 8160
	return out
}

// scalar reduces 64 bytes, which leaves no bias to speak of.
func scalar(label string, input []byte) *bls.Scalar {
	s := new(bls.Scalar)
	s.SetBytes(derive(label, input, 64))
	return s
}

func mask(label string, input []byte, value []byte) []byte {
	pad := derive(label, input, SecretSize)
	subtle.XORBytes(pad, pad, value)
	return pad
}

func maskByPairing(g *bls.Gt, value []byte) []byte {
	raw, _ := g.MarshalBinary() // never fails
	return mask("H2", raw, value)
}

// A MasterKey makes the key of any identity.
type MasterKey struct{ s *bls.Scalar }

// NewMasterKey derives a master key from at least 32 secret bytes.
func NewMasterKey(seed []byte) MasterKey { return MasterKey{scalar("master", seed)} }

// Public returns the encoding that [ParsePublicKey] reads.
func (m MasterKey) Public() []byte {
	var p bls.G1
	p.ScalarMult(m.s, bls.G1Generator())
	return p.BytesCompressed()
}

// Extract returns the key of an identity, in the encoding that [ParseKey] reads.
func (m MasterKey) Extract(id Identity) []byte {
	var d bls.G2
	d.ScalarMult(m.s, id.point())
	return d.BytesCompressed()
}

// A PublicKey encrypts to any identity. It is safe for concurrent use.
type PublicKey struct {
	p bls.G1
	// bases keeps the pairing of each recent identity, which is half the work.
	bases *lru.Cache[Identity, *bls.Gt]
}

// ParsePublicKey refuses the identity point and points outside the group.
func ParsePublicKey(raw []byte) (*PublicKey, error) {
	k := new(PublicKey)
	if !parseG1(&k.p, raw) {
		return nil, ErrPoint
	}
	k.bases, _ = lru.New[Identity, *bls.Gt](512) // fails only for a size below 1
	return k, nil
}

// compressedPoint checks the length and the flags that say: compressed, and not
// the identity point.
func compressedPoint(raw []byte, size int) bool { return len(raw) == size && raw[0]&0xc0 == 0x80 }

func parseG1(p *bls.G1, raw []byte) bool {
	return compressedPoint(raw, bls.G1SizeCompressed) && p.SetBytes(raw) == nil
}

// Encrypt reads 32 bytes from random.
func (k *PublicKey) Encrypt(random io.Reader, id Identity, m Secret) (c Ciphertext, err error) {
	var sigma Secret
	if _, err := io.ReadFull(random, sigma[:]); err != nil {
		return c, err
	}
	base, ok := k.bases.Get(id)
	if !ok {
		p := k.p // Pair normalises its arguments in place
		base = bls.Pair(&p, id.point())
		k.bases.Add(id, base)
	}
	r := scalar("H3", append(sigma[:], m[:]...))
	var u bls.G1
	var g bls.Gt
	u.ScalarMult(r, bls.G1Generator())
	g.Exp(base, r)
	copy(c[:], append(append(u.BytesCompressed(), maskByPairing(&g, sigma[:])...), mask("H4", sigma[:], m[:])...))
	return c, nil
}

// A Key opens what was encrypted to one identity. It is safe for concurrent use.
type Key struct{ d *bls.G2 }

// ParseKey refuses the identity point and points outside the group.
func ParseKey(raw []byte) (Key, error) {
	d := new(bls.G2)
	if !compressedPoint(raw, bls.G2SizeCompressed) || d.SetBytes(raw) != nil {
		return Key{}, ErrPoint
	}
	return Key{d}, nil
}

// Decrypt costs one pairing, unless the ciphertext begins with no valid point.
func (k Key) Decrypt(c Ciphertext) (Secret, error) {
	rawU, v, w := c[:bls.G1SizeCompressed], c[bls.G1SizeCompressed:][:SecretSize], c[CiphertextSize-SecretSize:]
	var u, again bls.G1
	if !parseG1(&u, rawU) {
		return Secret{}, ErrPoint
	}
	d := *k.d
	sigma := maskByPairing(bls.Pair(&u, &d), v)
	m := Secret(mask("H4", sigma, w))
	again.ScalarMult(scalar("H3", append(sigma, m[:]...)), bls.G1Generator())
	if subtle.ConstantTimeCompare(again.BytesCompressed(), rawU) != 1 {
		return Secret{}, ErrDecrypt
	}
	return m, nil
}
