// Package sealed hides a request to the authority, and its reply, from the relay
// that carries them. It is HPKE (RFC 9180) with X25519, used as Oblivious HTTP
// uses it: the reply goes under a key exported from the request's context.
package sealed

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/binary"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	info    = "skipstone/sealed/1"
	encSize = 32
	// Requests and replies are padded, so that a relay cannot tell their kinds apart.
	requestSize = 1024
	replyUnit   = 8 << 10
)

var kem = hpke.DHKEM(ecdh.X25519())

// A Context is one request's secrets, which both ends share.
type Context struct {
	// Binding is for the asker to sign, to show that a signature is for this request.
	Binding []byte
	reply   cipher.AEAD
}

func newContext(export func(string, int) ([]byte, error)) (Context, error) {
	binding, err1 := export("binding", 32)
	key, err2 := export("reply", 32)
	if err := errors.Join(err1, err2); err != nil {
		return Context{}, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return Context{}, err
	}
	reply, err := cipher.NewGCMWithRandomNonce(block) // a replayed request is answered under the same key
	return Context{Binding: append([]byte(info), binding...), reply: reply}, err
}

// Seal encrypts the request that fill makes.
func Seal(publicKey []byte, fill func(Context) *pb.SealedRequest) ([]byte, Context, error) {
	key, err := kem.NewPublicKey(publicKey)
	if err != nil {
		return nil, Context{}, err
	}
	enc, sender, err := hpke.NewSender(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(info))
	if err != nil {
		return nil, Context{}, err
	}
	c, err := newContext(sender.Export)
	if err != nil {
		return nil, c, err
	}
	raw, err := proto.Marshal(fill(c))
	padded := append(binary.BigEndian.AppendUint16(nil, uint16(len(raw))), raw...)
	if err != nil || len(padded) > requestSize {
		return nil, c, errors.Join(errors.New("the request is too large"), err)
	}
	padded = append(padded, make([]byte, requestSize-len(padded))...)
	box, err := sender.Seal(nil, padded)
	return append(enc, box...), c, err
}

// A Key is the authority's.
type Key struct{ private hpke.PrivateKey }

// NewKey derives a key from at least 32 secret bytes.
func NewKey(seed []byte) (Key, error) {
	private, err := kem.DeriveKeyPair(seed)
	return Key{private}, err
}

// Public returns what [Seal] takes.
func (k Key) Public() []byte { return k.private.PublicKey().Bytes() }

// Open decrypts a request.
func (k Key) Open(box []byte) (*pb.SealedRequest, Context, error) {
	if len(box) < encSize {
		return nil, Context{}, errors.New("the sealed request is cut short")
	}
	recipient, err := hpke.NewRecipient(box[:encSize], k.private, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(info))
	if err != nil {
		return nil, Context{}, err
	}
	padded, err := recipient.Open(nil, box[encSize:])
	if err != nil || len(padded) != requestSize || binary.BigEndian.Uint16(padded) > requestSize-2 {
		return nil, Context{}, errors.New("the sealed request is damaged")
	}
	raw := padded[2:][:binary.BigEndian.Uint16(padded)]
	request := new(pb.SealedRequest)
	c, err := newContext(recipient.Export)
	return request, c, errors.Join(err, proto.Unmarshal(raw, request))
}

// SealReply encrypts the reply.
func (c Context) SealReply(reply *pb.SealedReply) ([]byte, error) {
	raw, err := proto.Marshal(reply)
	// The padding is a field. With at least 128 bytes, its tag and length always take three.
	const overhead, least = 3, 128
	size := (len(raw) + overhead + least + replyUnit - 1) / replyUnit * replyUnit
	if err == nil {
		raw, err = proto.MarshalOptions{}.MarshalAppend(raw, &pb.SealedReply{Padding: make([]byte, size-len(raw)-overhead)})
	}
	return c.reply.Seal(nil, nil, raw, nil), err
}

// OpenReply decrypts the reply, which only the authority can have made.
func (c Context) OpenReply(box []byte) (*pb.SealedReply, error) {
	raw, err := c.reply.Open(nil, nil, box, nil)
	if err != nil {
		return nil, errors.New("the reply is not the authority's")
	}
	reply := new(pb.SealedReply)
	return reply, proto.Unmarshal(raw, reply)
}
