// Package onion builds and peels one-pass onions whose layers are encrypted to
// slots by identity, so that a sender needs neither a directory nor a lookup.
//
// The format is Sphinx (Danezis and Goldberg) with one key encapsulation for each
// hop in place of a blinded group element. Every packet has one size, and a hop
// learns only the next address.
package onion

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"golang.org/x/crypto/chacha20"
	"lukechampine.com/adiantum"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
)

// Sizes in bytes. A header is a row of fields, one for each layer: the wrapped
// key, a MAC of the rest of the header, and the encrypted routing.
const (
	maxLayers   = 4
	macSize     = 16
	routingSize = 1 + addressSize + 4
	addressSize = 8
	fieldSize   = ibe.CiphertextSize + macSize + routingSize
	headerSize  = maxLayers * fieldSize
	zeros       = 16

	// MessageSize is the room for a message, which is padded with zeros.
	MessageSize = 3072
	// PacketSize is that of every packet.
	PacketSize = headerSize + zeros + MessageSize
	// ReplyHeaderSize is that of an encoded [ReplyHeader].
	ReplyHeaderSize = addressSize + headerSize + ibe.SecretSize
)

// Lifetime is how long after, or for clock error before, its making an onion is
// accepted. A hop must remember onions for twice as long, to refuse replays.
const Lifetime = 2 * time.Minute

// stampUnit keeps the time in an onion too coarse to follow it from hop to hop.
const stampUnit = 30 * time.Second

// Errors of [Packet.Peel].
var (
	ErrNotOurs = errors.New("the onion's layer is for another slot")
	ErrDamaged = errors.New("the onion has been altered, or has expired")
)

// A Packet is an onion on its way.
type Packet [PacketSize]byte

// A Layer is one hop of a path.
type Layer struct {
	// Address is where the previous hop sends the packet: Slot itself or, for a
	// default-route stretch, a slot a little before it.
	Address cert.Key
	// Slot is the one that can open the layer.
	Slot ibe.Identity
}

type layerKeys struct{ mac, header, payload []byte }

func keysOf(secret ibe.Secret) layerKeys {
	b, _ := hkdf.Key(sha256.New, secret[:], nil, "skipstone/onion/1", 96) // fails only for a size above 8160
	return layerKeys{b[:32], b[32:64], b[64:]}
}

// pad is the key stream for a header after its key and MAC, and for the field
// that a hop appends.
func (k layerKeys) pad() []byte {
	pad := make([]byte, routingSize+headerSize)
	stream, _ := chacha20.NewUnauthenticatedCipher(k.header, make([]byte, chacha20.NonceSize)) // the sizes are right
	stream.XORKeyStream(pad, pad)
	return pad
}

func (k layerKeys) sum(rest []byte) []byte {
	mac := hmac.New(sha256.New, k.mac)
	mac.Write(rest)
	return mac.Sum(nil)[:macSize]
}

// wrapHeader returns the header for a path, and each layer's keys.
func wrapHeader(master *ibe.PublicKey, path []Layer, now time.Time) (header []byte, keys []layerKeys, err error) {
	if len(path) == 0 || len(path) >= maxLayers {
		return nil, nil, errors.New("an onion has one to three layers")
	}
	// The filler is what the hops' appended fields will have become by the last.
	var filler []byte
	secrets := make([]ibe.Secret, len(path))
	for i := range path {
		rand.Read(secrets[i][:])
		keys = append(keys, keysOf(secrets[i]))
		filler = append(filler, make([]byte, fieldSize)...)
		pad := keys[i].pad()
		subtle.XORBytes(filler, filler, pad[len(pad)-len(filler):])
	}
	header = make([]byte, headerSize)
	rand.Read(header)
	copy(header[headerSize-len(filler):], filler)

	var next cert.Key
	for i, layer := range slices.Backward(path) {
		routing := make([]byte, routingSize)
		if next != "" {
			routing[0] = 1
			copy(routing[1:], next)
		}
		binary.BigEndian.PutUint32(routing[1+addressSize:], uint32(now.UnixMilli()/stampUnit.Milliseconds()))
		rest := append(routing, header[:headerSize-fieldSize]...)
		subtle.XORBytes(rest, rest, keys[i].pad())
		wrapped, err := master.Encrypt(rand.Reader, layer.Slot, secrets[i])
		if err != nil {
			return nil, nil, err
		}
		header, next = slices.Concat(wrapped[:], keys[i].sum(rest), rest), layer.Address
	}
	return header, keys, nil
}

// Wrap returns the packet to send to the first layer's address. The last layer's
// slot gets the message.
func Wrap(master *ibe.PublicKey, path []Layer, now time.Time, message []byte) (*Packet, error) {
	header, keys, err := wrapHeader(master, path, now)
	if err != nil {
		return nil, err
	}
	p, err := newPacket(header, message)
	for _, k := range slices.Backward(keys) {
		adiantum.New(k.payload).Encrypt(p[headerSize:], nil)
	}
	return p, err
}

func newPacket(header, message []byte) (*Packet, error) {
	p := new(Packet)
	if len(message) > MessageSize {
		return p, errors.New("the message is too large for an onion")
	}
	copy(p[:], header)
	copy(p[headerSize+zeros:], message)
	return p, nil
}

func (p *Packet) message() ([]byte, error) {
	if subtle.ConstantTimeCompare(p[headerSize:][:zeros], make([]byte, zeros)) != 1 {
		return nil, ErrDamaged
	}
	return p[headerSize+zeros:], nil
}

// Peel takes a layer off, in place. It returns the address to send the packet on
// to or, at the last hop, the message. After [ErrNotOurs] the packet is unchanged.
func (p *Packet) Peel(key ibe.Key, now time.Time) (next cert.Key, message []byte, err error) {
	secret, err := key.Decrypt(ibe.Ciphertext(p[:]))
	if errors.Is(err, ibe.ErrDecrypt) {
		return "", nil, ErrNotOurs
	}
	keys, rest := keysOf(secret), p[ibe.CiphertextSize+macSize:headerSize]
	if err != nil || !hmac.Equal(keys.sum(rest), p[ibe.CiphertextSize:][:macSize]) {
		return "", nil, ErrDamaged
	}
	opened := keys.pad()
	subtle.XORBytes(opened, opened, rest)
	routing := opened[:routingSize]
	made := time.UnixMilli(int64(binary.BigEndian.Uint32(routing[1+addressSize:])) * stampUnit.Milliseconds())
	if now.Sub(made).Abs() > Lifetime {
		return "", nil, ErrDamaged
	}
	copy(p[:], opened[routingSize:])
	adiantum.New(keys.payload).Decrypt(p[headerSize:], nil)
	if routing[0] == 1 {
		return cert.Key(routing[1:][:addressSize]), nil, nil
	}
	message, err = p.message()
	return "", message, err
}

// A Tag tells packets apart. It changes with each layer.
type Tag [32]byte

// Tag returns the start of the header: for a hop, most of a wrapped key, which a
// replay cannot change. For the maker of a reply header, it is what [Return.Tag] is.
func (p *Packet) Tag() Tag { return Tag(p[:]) }

// A ReplyHeader lets its holder send a message to its maker's mailbox, and shows only
// the slot that keeps that.
type ReplyHeader [ReplyHeaderSize]byte

// A Return opens the reply that comes by one [ReplyHeader].
type Return struct {
	Tag  Tag
	keys layerKeys
}

// NewMailboxHeader makes a way back that has no layers: the reply goes straight to a
// slot, whose holder has been told the tag. It may be used any number of times.
func NewMailboxHeader(slot cert.Key) (*ReplyHeader, *Return) {
	h := new(ReplyHeader)
	rand.Read(h[copy(h[:addressSize], slot):])
	return h, &Return{Tag(h[addressSize:]), h.keys()}
}

func (h *ReplyHeader) keys() layerKeys { return keysOf(ibe.Secret(h[addressSize+headerSize:])) }

// Wrap returns a reply, and the address to send it to.
func (h *ReplyHeader) Wrap(message []byte) (cert.Key, *Packet, error) {
	p, err := newPacket(h[addressSize:][:headerSize], message)
	adiantum.New(h.keys().payload).Decrypt(p[headerSize:], nil)
	return cert.Key(h[:addressSize]), p, err
}

// Open undoes what the holder has done to a reply.
func (r *Return) Open(p *Packet) ([]byte, error) {
	adiantum.New(r.keys.payload).Encrypt(p[headerSize:], nil)
	return p.message()
}
