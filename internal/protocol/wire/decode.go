package wire

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Decoder reads one stream's frames, and verifies every contact in them.
type Decoder struct {
	open  func([]byte) (cert.Contact, error)
	slots []*cert.Certificate
}

// NewDecoder returns the decoder of a stream that sender has said hello on.
func NewDecoder(sender *cert.Certificate, open func([]byte) (cert.Contact, error)) *Decoder {
	return &Decoder{open, []*cert.Certificate{sender}}
}

// Decode returns the frame's message, or nil if it has none that this version
// knows. After an error the two ends are out of step, and the stream must end.
func (d *Decoder) Decode(f *pb.Frame) (core.Message, error) {
	switch body := f.Body.(type) {
	case *pb.Frame_Ask:
		m := body.Ask
		if len(m.Spans)%2 != 0 || len(m.Spans) > 2*cert.VectorSize {
			return nil, errors.New("malformed spans")
		}
		ask := &core.Ask{Nonce: m.Nonce, Digest: m.Digest, Full: m.Full, Known: m.Known}
		for span := range slices.Chunk(m.Spans, 2) {
			ask.Spans = append(ask.Spans, core.Range{Lo: cert.Key(span[0]), Hi: cert.Key(span[1])})
		}
		return ask, nil
	case *pb.Frame_Tell:
		members, err := d.refs(body.Tell.Members)
		return &core.Tell{Nonce: body.Tell.Nonce, Digest: body.Tell.Digest, Members: members}, err
	case *pb.Frame_Bye:
		return &core.Bye{}, nil
	case *pb.Frame_Forward:
		m := body.Forward
		origin, err := d.ref(m.Origin)
		return &core.Forward{Level: small(m.Level), Hops: small(m.Hops), Request: &core.Request{
			Origin:    origin,
			ID:        m.Id,
			Attempt:   small(m.Attempt),
			Kind:      core.Kind(small(m.Kind)),
			Target:    cert.Key(m.Target),
			End:       cert.Key(m.End),
			Expires:   time.UnixMilli(m.Expires),
			Service:   string(m.Service),
			Payload:   m.Payload,
			Signature: m.Signature,
		}}, err
	case *pb.Frame_Answer:
		m := body.Answer
		responder, err := d.ref(m.Responder)
		if err != nil {
			return nil, err
		}
		window, err := d.refs(m.Window)
		return &core.Answer{
			Responder: responder,
			Origin:    peer.ID(m.Origin),
			ID:        m.Id,
			Hops:      small(m.Hops),
			Window:    window,
			Payload:   m.Payload,
			Signature: m.Signature,
		}, err
	}
	return nil, nil
}

// small keeps a number that is out of range from wrapping into it.
func small(n uint32) int { return int(min(n, math.MaxUint8)) }

func (d *Decoder) refs(refs []*pb.Ref) (members []*cert.Certificate, err error) {
	if len(refs) > core.MaxTold {
		return nil, fmt.Errorf("%d members in one message", len(refs))
	}
	for _, ref := range refs {
		m, err := d.ref(ref)
		if err != nil {
			return nil, err
		}
		members = append(members, m)
	}
	return members, nil
}

func (d *Decoder) ref(ref *pb.Ref) (*cert.Certificate, error) {
	if ref == nil || ref.Slot >= slots {
		return nil, errors.New("malformed reference")
	}
	slot := int(ref.Slot)
	if len(ref.Contact) > 0 && slot <= len(d.slots) {
		contact, err := d.open(ref.Contact)
		if err != nil {
			return nil, err
		}
		if slot == len(d.slots) {
			d.slots = append(d.slots, nil)
		}
		d.slots[slot] = contact.Certificate
	}
	if slot >= len(d.slots) {
		return nil, errors.New("reference to an empty slot")
	}
	return d.slots[slot], nil
}
