package wire_test

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// members returns certificates as their verifier knows them.
func members(n int) (*cert.Verifier, []*cert.Certificate) {
	random := rand.NewChaCha8([32]byte{})
	authority, _, _ := crypto.GenerateEd25519Key(random)
	v := cert.NewVerifier(must(cert.SignCharter(authority, cert.DefaultParams())))
	var certs []*cert.Certificate
	for i := range n {
		_, key, _ := crypto.GenerateEd25519Key(random)
		c := cert.Certificate{PublicKey: key, Key: cert.SlotKey(uint64(i)), Vector: cert.Vector(strings.Repeat("01"[i%2:][:1], cert.VectorSize)), Expires: time.UnixMilli(1 << 40)}
		certs = append(certs, must(v.Certificate(must(cert.SignCertificate(authority, c)).Bytes())))
	}
	return v, certs
}

func samples(m []*cert.Certificate) []core.Message {
	return []core.Message{
		&core.Ask{Nonce: 1, Digest: 2, Full: true, Spans: []core.Range{{Lo: "a", Hi: "b"}}, Known: []uint32{3}},
		&core.Tell{Nonce: 1, Digest: 2, Members: m[1:]},
		&core.Bye{},
		&core.Forward{Level: 0, Hops: 1, Request: &core.Request{
			Origin: m[1], ID: 4, Attempt: 1, Kind: core.Survey, Target: "a", End: "\xff", Expires: time.UnixMilli(5),
			Service: "\xfe", Payload: []byte{6}, Signature: []byte{7},
		}},
		&core.Answer{Responder: m[2], Origin: m[1].Peer, ID: 4, Hops: 2, Window: m[:3], Payload: []byte{6}, Signature: []byte{7}},
	}
}

func noAddresses(peer.ID) *cert.Addresses { return nil }

func TestMessagesSurviveAStreamThatReusesItsSlots(t *testing.T) {
	v, m := members(600)
	sender := cert.Contact{Certificate: m[0]}
	encoder, decoder := wire.NewEncoder(sender, noAddresses), wire.NewDecoder(m[0], v.Contact)
	for round := range 40 {
		for _, want := range samples(m[round*173%480:][:120]) {
			var f pb.Frame
			if err := proto.Unmarshal(must(proto.Marshal(encoder.Encode(sender, want))), &f); err != nil {
				t.Fatal(err)
			}
			if got := must(decoder.Decode(&f)); !reflect.DeepEqual(got, want) {
				t.Fatalf("got %+v, want %+v", got, want)
			}
		}
	}
	answer := samples(m)[4]
	encoder.Encode(sender, answer)
	if size := proto.Size(encoder.Encode(sender, answer)); size > 100 {
		t.Errorf("an answer that names known members takes %d bytes", size)
	}
}

func TestARenewalEmptiesTheSlots(t *testing.T) {
	v, m := members(400)
	encoder, decoder := wire.NewEncoder(cert.Contact{Certificate: m[0]}, noAddresses), wire.NewDecoder(m[0], v.Contact)
	for i := range 390 {
		want := &core.Tell{Members: m[i+1 : i+4]}
		f := encoder.Encode(cert.Contact{Certificate: m[i/10]}, want)
		if got := must(decoder.Decode(f)); !reflect.DeepEqual(got, want) || f.GetTell().Members[2].Slot > 12 {
			t.Fatalf("message %d is %v, and was read as %v", i, f, got)
		}
	}
}

// trusting lets the fuzzer past the signatures, to the code behind them.
type trusting struct{}

func (trusting) Sign([]byte) []byte                            { return nil }
func (trusting) Verify(*cert.Certificate, []byte, []byte) bool { return true }

func FuzzFrame(f *testing.F) {
	v, m := members(40)
	sender := cert.Contact{Certificate: m[1]}
	for _, msg := range samples(m[:4]) {
		f.Add(must(proto.Marshal(wire.NewEncoder(sender, noAddresses).Encode(sender, msg))))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		var frame pb.Frame
		if proto.Unmarshal(raw, &frame) != nil {
			return
		}
		msg, err := wire.NewDecoder(m[1], v.Contact).Decode(&frame)
		if err != nil || msg == nil {
			return
		}
		now := time.UnixMilli(0)
		node := core.New(now, core.Config{Params: cert.Params{K: 2, Alphabet: 2}, Self: m[0], Signer: trusting{}, Rand: rand.New(rand.NewPCG(0, 0))})
		for _, neighbour := range m[2:] {
			_ = node.Receive(now, neighbour, &core.Ask{})
		}
		node.Drain()
		if err := node.Receive(now, m[1], msg); err != nil && len(node.Drain().Sends) > 0 {
			t.Errorf("it was dropped (%v), and still had an effect", err)
		}
	})
}
