package service

import (
	"crypto/aes"
	"crypto/cipher"
	crand "crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the formats that a visitor and a service share.

// A request fills an onion's message: a key that is encrypted to the name, and
// under it a padded pb.Introduction.
const requestBody = onion.MessageSize - ibe.CiphertextSize - 16

func requestCipher(key ibe.Secret) (cipher.AEAD, []byte) {
	block, _ := aes.NewCipher(key[:]) // the size is right
	aead, _ := cipher.NewGCM(block)
	return aead, make([]byte, aead.NonceSize()) // a key is used once
}

// SealRequest returns a request that only the name's service can open.
func SealRequest(v *view.View, name string, intro *pb.Introduction) ([]byte, error) {
	master, err := v.MasterKey()
	if err != nil {
		return nil, err
	}
	key := ibe.Secret(pathing.RandomBytes(ibe.SecretSize))
	wrapped, err1 := master.Encrypt(crand.Reader, v.Identity(ibe.Service, name), key)
	body, err2 := pad(intro, requestBody)
	aead, nonce := requestCipher(key)
	return aead.Seal(wrapped[:], nonce, body, nil), errors.Join(err1, err2)
}

// OpenRequest costs a pairing, and returns nil for a request to another name.
func OpenRequest(nameKey ibe.Key, request *[onion.MessageSize]byte) *pb.Introduction {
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

// meetingPlace returns the rendezvous relay of an invitation. It may be any slot, the
// service's own too: one that never came up would give the service away.
func meetingPlace(inv *pb.Invitation) cert.Key {
	if len(inv.Revealed) > 0 {
		return cert.Key(inv.Revealed)
	}
	return pathing.Draw(rand.New(rand.NewChaCha8([wire.CookieSize]byte(inv.Cookie))), int(inv.Group))
}

// cookieFor returns a random cookie that draws a slot, and the group to draw it in.
func cookieFor(slot cert.Key) (cookie []byte, group uint32) {
	inv := &pb.Invitation{Cookie: pathing.RandomBytes(wire.CookieSize), Group: uint32(pathing.Group(slot))}
	for meetingPlace(inv) != slot {
		binary.BigEndian.PutUint64(inv.Cookie, binary.BigEndian.Uint64(inv.Cookie)+1)
	}
	return inv.Cookie, inv.Group
}

// Points returns the k to 2k slots at which a name's service listens. They are of the low
// groups, so that many services share each. A listed member stands in for each that the roster
// does not list. One that is quiet has probably stopped, and gets a deputy. It stays, or attackers who
// keep others from the authority would be all the points. Members that know of different groups or
// rosters still agree on most of them.
func Points(v *view.View, name string) []cert.Key {
	slots := v.Slots()
	low := max(0, min(v.Charter().IntroductionGroups, slots.Group-1))
	ranked := func(keys []cert.Key) []cert.Key {
		rank := map[cert.Key]string{}
		for _, key := range keys {
			sum := sha256.Sum256(fmt.Append([]byte(key), "skipstone/introduction/1 ", v.Charter().Network, " ", name))
			rank[key] = string(append([]byte{byte(max(low, pathing.Group(key)))}, sum[:]...))
		}
		return slices.SortedFunc(slices.Values(keys), func(a, b cert.Key) int { return strings.Compare(rank[a], rank[b]) })
	}
	points := make([]cert.Key, 1<<low)
	for i := range points {
		points[i] = cert.SlotKey(uint64(i))
	}
	points = ranked(points)[:min(len(points), v.Charter().K)]

	roster := v.Roster()
	vacant := func(slot cert.Key) bool { return !roster.Lists(slot) }
	if !slices.ContainsFunc(points, vacant) && !slices.ContainsFunc(points, roster.QuietAt) {
		return points
	}
	listed := ranked(slots.Listed)
	for _, standIn := range listed {
		i := slices.IndexFunc(points, vacant)
		if i < 0 {
			break
		}
		if !slices.Contains(points, standIn) {
			points[i] = standIn
		}
	}
	deputies := slices.DeleteFunc(listed, func(slot cert.Key) bool { return roster.QuietAt(slot) || slices.Contains(points, slot) })
	quiet := len(points) - len(slices.DeleteFunc(slices.Clone(points), roster.QuietAt))
	return append(points, deputies[:min(quiet, len(deputies))]...)
}

// maxPoints is the most that [Points] returns.
func maxPoints(v *view.View) int { return 2 * v.Charter().K }

func serviceContext(network peer.ID, name string, inv *pb.Invitation) string {
	return fmt.Sprintf("service %s %s %x %x %d %x", network, name, inv.OwnerKey, inv.Cookie, inv.Group, inv.Revealed)
}
