package anon

import (
	"crypto/aes"
	"crypto/cipher"
	crand "crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the formats that a client and a service share.

// A request fills an onion's message: a key that is encrypted to the name, and
// under it a padded pb.Introduction.
const requestBody = onion.MessageSize - ibe.CiphertextSize - 16

func requestCipher(key ibe.Secret) (cipher.AEAD, []byte) {
	block, _ := aes.NewCipher(key[:]) // the size is right
	aead, _ := cipher.NewGCM(block)
	return aead, make([]byte, aead.NonceSize()) // a key is used once
}

func sealRequest(master *ibe.PublicKey, name ibe.Identity, intro *pb.Introduction) ([]byte, error) {
	key := ibe.Secret(randomBytes(ibe.SecretSize))
	wrapped, err1 := master.Encrypt(crand.Reader, name, key)
	body, err2 := pad(intro, requestBody)
	aead, nonce := requestCipher(key)
	return aead.Seal(wrapped[:], nonce, body, nil), errors.Join(err1, err2)
}

// openRequest costs a pairing, and returns nil for a request to another name.
func openRequest(nameKey ibe.Key, request *[onion.MessageSize]byte) *pb.Introduction {
	key, err := nameKey.Decrypt(ibe.Ciphertext(request[:]))
	if err != nil {
		return nil
	}
	aead, nonce := requestCipher(key)
	intro := new(pb.Introduction)
	if body, err := aead.Open(nil, nonce, request[ibe.CiphertextSize:], nil); err != nil || unpad(body, intro) != nil {
		return nil
	}
	return intro
}

func pad(msg proto.Message, size int) ([]byte, error) {
	raw, err := proto.Marshal(msg)
	if len(raw)+2 > size {
		return nil, errors.New("the message is too large for an onion")
	}
	padded := make([]byte, size)
	binary.BigEndian.PutUint16(padded, uint16(copy(padded[2:], raw)))
	return padded, err
}

func unpad(padded []byte, msg proto.Message) error {
	if len(padded) < 2 || int(binary.BigEndian.Uint16(padded)) > len(padded)-2 {
		return errors.New("the padding is malformed")
	}
	return proto.Unmarshal(padded[2:][:binary.BigEndian.Uint16(padded)], msg)
}

// meetingPlace returns the rendezvous relay of an invitation. A cookie draws any
// slot, the service's own too: one that never came up would give the service away.
func meetingPlace(inv *pb.Invitation) cert.Key {
	if len(inv.Revealed) > 0 {
		return cert.Key(inv.Revealed)
	}
	return pathing.Draw(rand.New(rand.NewChaCha8([cookieSize]byte(inv.Cookie))), int(inv.Group))
}

func serviceContext(network peer.ID, name string, inv *pb.Invitation) string {
	return fmt.Sprintf("service %s %s %x %x %d %x", network, name, inv.OwnerKey, inv.Cookie, inv.Group, inv.Revealed)
}
