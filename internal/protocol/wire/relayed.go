package wire

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A RelayedEncoder writes the answers to one relayed query, with each certificate once.
type RelayedEncoder struct{ frames *Encoder }

// NewRelayedEncoder returns an encoder that sends no addresses.
func NewRelayedEncoder() RelayedEncoder {
	return RelayedEncoder{NewEncoder(cert.Contact{}, func(peer.ID) *cert.Addresses { return nil })}
}

// Encode returns the frame of a, which must be sent, and in order.
func (e RelayedEncoder) Encode(a *core.Answer) *pb.RelayedAnswer {
	proof := e.frames.Encode(cert.Contact{}, a).GetAnswer()
	proof.Payload = nil
	return &pb.RelayedAnswer{Payload: a.Payload, Proof: proof}
}

// A RelayedDecoder reads what a [RelayedEncoder] has written.
type RelayedDecoder struct {
	k      int
	frames *Decoder
}

// NewRelayedDecoder returns a decoder for windows of k, which verifies certificates with open.
func NewRelayedDecoder(k int, open func([]byte) (cert.Contact, error)) RelayedDecoder {
	return RelayedDecoder{k, NewDecoder(nil, open)}
}

// Decode returns an answer whose signature is still to be checked. If its proof is missing or
// malformed, it has only a payload.
func (d RelayedDecoder) Decode(f *pb.RelayedAnswer) *core.Answer {
	bare := &core.Answer{Payload: f.Payload}
	if f.Proof == nil || len(f.Proof.Window) > d.k+2 {
		return bare
	}
	msg, err := d.frames.Decode(&pb.Frame{Body: &pb.Frame_Answer{Answer: f.Proof}})
	a, _ := msg.(*core.Answer)
	if err != nil || slices.Contains(a.Window, nil) { // slot 0 begins empty
		return bare
	}
	a.Payload = f.Payload
	return a
}
