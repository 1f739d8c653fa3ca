package cell

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/cloudflare/circl/kem/xwing"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// The handshake is one ephemeral X-Wing encapsulation (X25519 and ML-KEM-768), so
// that it stays secret if either holds, and once it is over no long-term key can
// open it. The responder signs the transcript. The client stays anonymous.

// Sizes in bytes of the handshake's two messages, without the signature.
const (
	OfferSize      = xwing.PublicKeySize
	CiphertextSize = xwing.CiphertextSize
)

// RelayContext is the context of a handshake with a relay.
func RelayContext(c *cert.Certificate) string { return fmt.Sprint("relay ", c.Network, " ", c.Peer) }

// An Offer is the client's half of a handshake, to be used once.
type Offer struct {
	// Public is what the client sends.
	Public  []byte
	private *xwing.PrivateKey
}

// NewOffer draws an ephemeral key.
func NewOffer() (*Offer, error) {
	private, public, err := xwing.GenerateKeyPair(rand.Reader)
	if err != nil {
		return nil, err
	}
	o := &Offer{make([]byte, OfferSize), private}
	public.Pack(o.Public)
	return o, nil
}

// Accept answers an offer. The caller signs the transcript, and sends the
// signature with the ciphertext. The context says who answers, and for what.
func Accept(offer []byte, context string) (h Hop, ciphertext, transcript []byte, err error) {
	if len(offer) != OfferSize {
		return Hop{}, nil, nil, errors.New("the handshake's offer has the wrong size")
	}
	secret, ciphertext, err := xwing.Encapsulate(offer, nil)
	if err != nil {
		return Hop{}, nil, nil, err
	}
	h, transcript, err = derive(secret, context, offer, ciphertext)
	return h, ciphertext, transcript, err
}

// Finish returns the hop that [Accept] made. The caller must verify the
// responder's signature of the transcript before using it.
func (o *Offer) Finish(ciphertext []byte, context string) (h Hop, transcript []byte, err error) {
	if len(ciphertext) != CiphertextSize {
		return Hop{}, nil, errors.New("the handshake's answer has the wrong size")
	}
	secret := make([]byte, xwing.SharedKeySize)
	o.private.DecapsulateTo(secret, ciphertext)
	return derive(secret, context, o.Public, ciphertext)
}

func derive(secret []byte, context string, offer, ciphertext []byte) (Hop, []byte, error) {
	sum := sha256.Sum256(slices.Concat(offer, ciphertext, []byte(context)))
	transcript := append([]byte("skipstone/handshake/1"), sum[:]...)
	keys, err := hkdf.Key(sha256.New, secret, nil, string(transcript), 64)
	if err != nil {
		return Hop{}, nil, err
	}
	return Hop{newLayer(keys[:32]), newLayer(keys[32:])}, transcript, nil
}
