package ibe_test

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	mrand "math/rand/v2"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var (
	master = ibe.NewMasterKey(make([]byte, 32))
	public = must(ibe.ParsePublicKey(master.Public()))
	clinic = ibe.Identity{Network: "network", Kind: ibe.Service, Name: "clinic", Epoch: 20000}
)

func keyOf(id ibe.Identity) ibe.Key { return must(ibe.ParseKey(master.Extract(id))) }

// The vectors come from this code. They pin the format, which stored keys and
// other members rely on.
func TestFixedVectors(t *testing.T) {
	c := must(public.Encrypt(bytes.NewReader(bytes.Repeat([]byte{7}, 32)), clinic, ibe.Secret{1, 2, 3}))
	for name, v := range map[string]struct {
		got  []byte
		want string
	}{
		"public key":   {master.Public(), "d63f00c050d15e8dd5ef970bcda27ac3929d5d76b16a64875ca28e2b971e61f7"},
		"identity key": {master.Extract(clinic), "78c355d2146a9e6a7bfb1824e492fa6b3a8761cd268b07647d9ec1fdb304af26"},
		"ciphertext":   {c[:], "b0e4c19c79bc9b8c8aeebb26bab979f5867e59bc682b68f18348e547e0183f14"},
	} {
		if sum := sha256.Sum256(v.got); hex.EncodeToString(sum[:]) != v.want {
			t.Errorf("the SHA-256 of the %s is %x", name, sum)
		}
	}
}

func TestOnlyTheVeryIdentityDecrypts(t *testing.T) {
	source := mrand.NewChaCha8([32]byte{})
	random := mrand.New(source)
	for range 12 {
		name, secret := make([]byte, random.IntN(70)), ibe.Secret{}
		_, _ = source.Read(name)
		_, _ = source.Read(secret[:])
		id := ibe.Identity{Network: "net", Kind: ibe.Slot, Name: string(name), Epoch: ibe.Epoch(random.Uint64())}
		c := must(public.Encrypt(source, id, secret))
		if got, err := keyOf(id).Decrypt(c); got != secret || err != nil || c == must(public.Encrypt(source, id, secret)) {
			t.Fatalf("no round trip, or no randomness: %v", err)
		}
		for what, key := range map[string]ibe.Key{
			"name":       keyOf(ibe.Identity{Network: id.Network, Kind: id.Kind, Name: id.Name + "x", Epoch: id.Epoch}),
			"epoch":      keyOf(ibe.Identity{Network: id.Network, Kind: id.Kind, Name: id.Name, Epoch: id.Epoch + 1}),
			"kind":       keyOf(ibe.Identity{Network: id.Network, Kind: ibe.Service, Name: id.Name, Epoch: id.Epoch}),
			"network":    keyOf(ibe.Identity{Network: peer.ID("ne"), Kind: id.Kind, Name: "t" + id.Name, Epoch: id.Epoch}),
			"master key": must(ibe.ParseKey(ibe.NewMasterKey(secret[:]).Extract(id))),
		} {
			if got, err := key.Decrypt(c); !errors.Is(err, ibe.ErrDecrypt) || got != (ibe.Secret{}) {
				t.Errorf("the key of another %s: %v", what, err)
			}
		}
	}
}

func TestEveryAlteredByteIsRefused(t *testing.T) {
	key, c := keyOf(clinic), must(public.Encrypt(rand.Reader, clinic, ibe.Secret{1}))
	for i := range c {
		altered := c
		altered[i] ^= 1 << (i % 8)
		if _, err := key.Decrypt(altered); err == nil {
			t.Errorf("byte %d", i)
		}
	}
}

func TestInvalidPointsAreRefused(t *testing.T) {
	point := func(size int, first, last byte) []byte {
		b := make([]byte, size)
		b[0], b[size-1] = first, last
		return b
	}
	for name, make := range map[string]func(size int) []byte{
		"the identity":      func(size int) []byte { return point(size, 0xc0, 0) },
		"uncompressed":      func(size int) []byte { return point(size, 0x00, 1) },
		"off the curve":     func(size int) []byte { return point(size, 0x80, 1) },
		"outside the group": func(size int) []byte { return point(size, 0x80, 4) }, // in G1, 4³+4 is a square
		"beyond the field":  func(size int) []byte { return append([]byte{0x9f}, bytes.Repeat([]byte{0xff}, size-1)...) },
	} {
		var c ibe.Ciphertext
		copy(c[:], make(48))
		_, err1 := ibe.ParsePublicKey(make(48))
		_, err2 := ibe.ParseKey(make(96))
		_, err3 := keyOf(clinic).Decrypt(c)
		if !errors.Is(err1, ibe.ErrPoint) || !errors.Is(err2, ibe.ErrPoint) || !errors.Is(err3, ibe.ErrPoint) {
			t.Errorf("%s: %v, %v, %v", name, err1, err2, err3)
		}
	}
}

func FuzzDecrypt(f *testing.F) {
	key, genuine := keyOf(clinic), must(public.Encrypt(bytes.NewReader(make([]byte, 32)), clinic, ibe.Secret{1}))
	f.Add(genuine[:])
	f.Fuzz(func(t *testing.T, raw []byte) {
		_, _ = ibe.ParseKey(raw)
		var c ibe.Ciphertext
		copy(c[:], raw)
		if _, err := key.Decrypt(c); (err == nil) != (c == genuine) {
			t.Errorf("got %v", err)
		}
	})
}
