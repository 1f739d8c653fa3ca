package cert_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func key(seed byte) crypto.PrivKey {
	k, _, _ := crypto.GenerateEd25519Key(rand.NewChaCha8([32]byte{seed}))
	return k
}

func place(holder crypto.PrivKey) cert.Certificate {
	return cert.Certificate{
		PublicKey: holder.GetPublic(),
		Key:       cert.SlotKey(3),
		Vector:    cert.Vector(strings.Repeat("01", cert.VectorSize/2)),
		Issued:    time.UnixMilli(1000),
		Expires:   time.UnixMilli(5000),
	}
}

func contact(authority, holder crypto.PrivKey) cert.Contact {
	return cert.Contact{
		Certificate: must(cert.SignCertificate(authority, place(holder))),
		Addresses:   must(cert.SignAddresses(holder, []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")})),
	}
}

func verifier() *cert.Verifier {
	return cert.NewVerifier(must(cert.SignCharter(key(0), cert.DefaultParams())))
}

func TestContactRoundTrip(t *testing.T) {
	want := contact(key(0), key(1))
	got := must(verifier().Contact(want.Bytes()))
	if got.Peer != want.Peer || got.Key != want.Key || got.Vector != want.Vector || got.AddrInfo().String() != want.AddrInfo().String() {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got.Expired(time.UnixMilli(4999)) || !got.Expired(time.UnixMilli(5000)) || got.HalfLife().UnixMilli() != 3000 {
		t.Errorf("valid from %v to %v", got.Issued, got.Expires)
	}
}

func TestNoChangedByteGivesAnotherPlace(t *testing.T) {
	v, genuine := verifier(), contact(key(0), key(1)).Certificate
	for i := range genuine.Bytes() {
		raw := slices.Clone(genuine.Bytes())
		raw[i] ^= 1
		if _, err := v.Certificate(raw); !errors.Is(err, cert.ErrForged) {
			t.Fatalf("byte %d changed: %v", i, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	signed := func(change func(*cert.Certificate)) []byte {
		c := place(key(1))
		change(&c)
		return cert.Contact{Certificate: must(cert.SignCertificate(key(0), c))}.Bytes()
	}
	for name, c := range map[string]struct {
		raw  []byte
		want error
	}{
		"another authority":        {contact(key(9), key(1)).Bytes(), cert.ErrForeign},
		"signed by its own holder": {contact(key(1), key(1)).Bytes(), cert.ErrForeign},
		"another's addresses": {cert.Contact{
			Certificate: contact(key(0), key(1)).Certificate, Addresses: contact(key(0), key(2)).Addresses}.Bytes(), cert.ErrForged},
		"short vector":       {signed(func(c *cert.Certificate) { c.Vector = "01" }), cert.ErrForged},
		"digit out of range": {signed(func(c *cert.Certificate) { c.Vector = "7" + c.Vector[1:] }), cert.ErrForged},
		"no key":             {signed(func(c *cert.Certificate) { c.Key = "" }), cert.ErrForged},
		"nothing":            {nil, cert.ErrForged},
	} {
		if _, err := verifier().Contact(c.raw); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	charter := must(cert.SignCharter(key(0), cert.DefaultParams()))
	if _, err := verifier().Certificate(charter.Bytes()); !errors.Is(err, cert.ErrForged) {
		t.Errorf("a charter as a certificate: %v", err)
	}
	if _, err := cert.OpenCharter(charter.Network, must(cert.SignCharter(key(9), cert.DefaultParams())).Bytes()); !errors.Is(err, cert.ErrForeign) {
		t.Errorf("another network's charter: %v", err)
	}
}

func TestManyAddressesStillFit(t *testing.T) {
	addrs := slices.Repeat([]ma.Multiaddr{ma.StringCast("/dns4/a-long-name.example/udp/4001/quic-v1")}, 500)
	c := cert.Contact{Certificate: contact(key(0), key(1)).Certificate, Addresses: must(cert.SignAddresses(key(1), addrs))}
	if got, err := verifier().Contact(c.Bytes()); err != nil || len(got.Addresses.Addrs) < 20 {
		t.Fatal(got, err)
	}
}

func FuzzContact(f *testing.F) {
	genuine := contact(key(0), key(1))
	f.Add(genuine.Bytes())
	f.Add(cert.Contact{Certificate: genuine.Certificate}.Bytes())
	v := verifier()
	f.Fuzz(func(t *testing.T, raw []byte) {
		if c, err := v.Contact(raw); err == nil && (c.Peer != genuine.Peer || c.Key != genuine.Key || c.Vector != genuine.Vector) {
			t.Errorf("opened a place that was never signed: %+v", c)
		}
	})
}
