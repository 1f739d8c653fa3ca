package steward

import (
	"crypto/ed25519"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const signatureArmour paste.Armour = "skipsignature1"

// A Signature is one steward's on a message. All else in it only says what that is meant to be.
type Signature struct {
	Network        peer.ID
	Steward        cert.StewardKey
	Message, Bytes []byte
	// Draft is an amendment's bytes, or nil if it is Place that is approved.
	Draft []byte
	Place cert.Place
}

// Sign signs a request as it is, with no check. It is [Session.Consider] that keeps a steward honest.
func (k Key) Sign(r *Request) Signature {
	s := Signature{Network: r.Charter.Network, Steward: k.Public(), Message: r.Message(), Bytes: ed25519.Sign(k.private, r.Message()), Place: r.Place}
	if r.Draft != nil {
		s.Draft = r.Draft.Bytes()
	}
	return s
}

// ID is that of the request.
func (s Signature) ID() string { return idOf(s.Message) }

// Encode returns the signature as one word.
func (s Signature) Encode() string {
	body := &pb.StewardSignature{Network: []byte(s.Network), Steward: s.Steward[:], Message: s.Message, Signature: s.Bytes, Draft: s.Draft}
	if s.Draft == nil {
		body.Place = SeatOf(s.Place)
	}
	raw, _ := proto.Marshal(body) // bytes, and a vector of digits, always marshal
	return signatureArmour.Encode(raw)
}

// ParseSignatures returns all the signatures in a text. Each is good for its message.
func ParseSignatures(text string) (signatures []Signature, err error) {
	for raw := range signatureArmour.Find(text) {
		var body pb.StewardSignature
		if raw == nil {
			err = errChecksum
		} else if proto.Unmarshal(raw, &body) != nil || len(body.Steward) != ed25519.PublicKeySize || !ed25519.Verify(body.Steward, body.Message, body.Signature) {
			err = fail(ErrDamaged, "the steward that it names has not made it")
		}
		if err != nil {
			return nil, fmt.Errorf("signature %d of the text is %w", len(signatures)+1, err)
		}
		signatures = append(signatures, Signature{peer.ID(body.Network), cert.StewardKey(body.Steward), body.Message, body.Signature, body.Draft, PlaceOf(body.Place)})
	}
	if len(signatures) == 0 {
		return nil, fmt.Errorf("the signature is %w", fail(ErrDamaged, "there is nothing that begins with %s; give what `skipstone steward sign` prints", signatureArmour))
	}
	return signatures, nil
}
