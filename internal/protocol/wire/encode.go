// Package wire turns the core's messages into frames and back. An [Encoder] and
// a [Decoder] serve the two ends of one stream, and are not safe for concurrent use.
package wire

import (
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// The names under which members serve.
const (
	OverlayProtocol = "/skipstone/overlay/1.0.0"
	RecordsProtocol = "/skipstone/records/1.0.0"
	RecordsService  = "skipstone/records/1"
	// PlacesProtocol is a second name of RecordsProtocol. It is served, and never opened.
	PlacesProtocol = "/skipstone/places/1.0.0"
	// CataloguesProtocol carries the announcements of blocks to their owners, and among those.
	CataloguesProtocol = "/skipstone/catalogues/1.0.0"

	RosterProtocol = "/skipstone/roster/1.0.0"
	// RosterNoticeProtocol is like NoticeProtocol, and says "fetch the roster".
	RosterNoticeProtocol = "/skipstone/roster-notice/1.0.0"
	// RosterReturnProtocol hands a restored authority a page that it has lost.
	RosterReturnProtocol = "/skipstone/roster-return/1.0.0"
	// CertificateProtocol has two peers show each other their certificates, and nothing more.
	CertificateProtocol = "/skipstone/certificate/1.0.0"
	// AmendmentsProtocol leaves two peers with the longer of their chains of amendments.
	AmendmentsProtocol = "/skipstone/amendments/1.0.0"
	// AuthorityProtocol is for joining, checking in and leaving.
	AuthorityProtocol = "/skipstone/authority/1.0.0"

	// NoticeProtocol has no messages: the authority opens a stream to say "check in".
	NoticeProtocol        = "/skipstone/notice/1.0.0"
	NeighbourhoodProtocol = "/skipstone/neighbourhood/1.0.0"
	NCertProtocol         = "/skipstone/ncert/1.0.0"
	DeliveryProtocol      = "/skipstone/ncert-delivery/1.0.0"
	CircuitProtocol       = "/skipstone/circuit/1.0.0"
	OnionProtocol         = "/skipstone/onion/1.0.0"

	AdmissionProtocol = "/skipstone/admission/1.0.0"
	VoteProtocol      = "/skipstone/vote/1.0.0"
	MultipathProtocol = "/skipstone/multipath/1.0.0"
)

// HandsOver reports whether a member that has just left may still use a protocol, to hand over what it has held.
func HandsOver(id protocol.ID) bool {
	return id == RecordsProtocol || id == PlacesProtocol || id == CataloguesProtocol
}

// Sizes in bytes. The largest frame is a Tell of the largest contacts.
const (
	MaxHello = 8 << 10
	MaxFrame = 1 << 20

	slots = 256
)

// An Encoder writes one stream's frames. Slot 0 begins with the sender.
type Encoder struct {
	addresses func(peer.ID) *cert.Addresses
	sender    cert.Contact
	sent      []cert.Contact
	slotOf    map[*cert.Certificate]uint32
	next      uint32
}

// NewEncoder returns the encoder of a stream that sender has said hello on. It
// calls addresses for the members that the receiver may need to dial.
func NewEncoder(sender cert.Contact, addresses func(peer.ID) *cert.Addresses) *Encoder {
	return &Encoder{addresses, sender, []cert.Contact{sender}, map[*cert.Certificate]uint32{sender.Certificate: 0}, 1}
}

// Encode returns the frame of msg, which must be sent, and in order.
func (e *Encoder) Encode(sender cert.Contact, msg core.Message) *pb.Frame {
	f := new(pb.Frame)
	if sender.Certificate != e.sender.Certificate {
		// The others renew as often as we do. Filling the slots again from the start
		// lets both ends forget old certificates, and the members that have gone.
		clear(e.sent[1:])
		e.slotOf, e.next = map[*cert.Certificate]uint32{e.sent[0].Certificate: 0}, 1
	}
	if sender != e.sender {
		e.sender, f.Sender = sender, sender.Bytes()
	}
	switch m := msg.(type) {
	case *core.Ask:
		ask := &pb.Ask{Nonce: m.Nonce, Digest: m.Digest, Full: m.Full, Known: m.Known}
		for _, span := range m.Spans {
			ask.Spans = append(ask.Spans, []byte(span.Lo), []byte(span.Hi))
		}
		f.Body = &pb.Frame_Ask{Ask: ask}
	case *core.Tell:
		f.Body = &pb.Frame_Tell{Tell: &pb.Tell{Nonce: m.Nonce, Digest: m.Digest, Members: e.refs(m.Members, true)}}
	case *core.Bye:
		f.Body = &pb.Frame_Bye{Bye: &pb.Bye{}}
	case *core.Forward:
		f.Body = &pb.Frame_Forward{Forward: &pb.Forward{
			Origin:    e.ref(m.Origin, m.Attempt > 0 || m.Kind == core.Announce),
			Id:        m.ID,
			Attempt:   uint32(m.Attempt),
			Kind:      uint32(m.Kind),
			Target:    []byte(m.Target),
			End:       []byte(m.End),
			Expires:   m.Expires.UnixMilli(),
			Service:   []byte(m.Service),
			Payload:   m.Payload,
			Signature: m.Signature,
			Level:     uint32(m.Level),
			Hops:      uint32(m.Hops),
		}}
	case *core.Answer:
		f.Body = &pb.Frame_Answer{Answer: &pb.Answer{
			Responder: e.ref(m.Responder, true),
			Origin:    []byte(m.Origin),
			Id:        m.ID,
			Hops:      uint32(m.Hops),
			Window:    e.refs(m.Window, false),
			Payload:   m.Payload,
			Signature: m.Signature,
		}}
	}
	return f
}

func (e *Encoder) refs(members []*cert.Certificate, dialable bool) []*pb.Ref {
	refs := make([]*pb.Ref, len(members))
	for i, m := range members {
		refs[i] = e.ref(m, dialable)
	}
	return refs
}

func (e *Encoder) ref(c *cert.Certificate, dialable bool) *pb.Ref {
	contact := cert.Contact{Certificate: c}
	if dialable {
		contact.Addresses = e.addresses(c.Peer)
	}
	slot, known := e.slotOf[c]
	switch {
	case known && !contact.Addresses.Newer(e.sent[slot].Addresses):
		return &pb.Ref{Slot: slot}
	case !known:
		slot, e.next = e.next, (e.next+1)%slots
		if int(slot) == len(e.sent) {
			e.sent = append(e.sent, cert.Contact{})
		}
		delete(e.slotOf, e.sent[slot].Certificate)
		e.slotOf[c] = slot
	}
	e.sent[slot] = contact
	return &pb.Ref{Slot: slot, Contact: contact.Bytes()}
}
