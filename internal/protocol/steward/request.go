// Package steward is what passes between an authority and its stewards, as text, and what a
// steward checks before it signs.
//
// A steward is offline, and trusts neither the authority nor the other stewards. So a request
// brings the charter, every amendment, and the approvals since, and the steward remembers what it
// has signed. Any two quorums share a steward, whose log then refuses the second of two requests
// that contradict each other.
package steward

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// MaxText bounds a text of requests or signatures, in bytes.
	MaxText = 256 << 20

	requestDomain = "skipstone/steward-request/1"
)

const requestArmour paste.Armour = "skiprequest1"

// Errors about a request or a signature wrap one of these.
var (
	ErrDamaged = errors.New("damaged")
	ErrForeign = errors.New("foreign")
	ErrStale   = errors.New("stale")
	ErrRefused = errors.New("refused")
)

func fail(kind error, format string, args ...any) error {
	return fmt.Errorf("%w: %w", kind, fmt.Errorf(format, args...))
}

// A Request asks for an amendment or, if Draft is nil, for the approval of a place.
type Request struct {
	Charter *cert.Charter
	Draft   *cert.Amendment
	Place   cert.Place
	// Approved are the places that a quorum has approved since the latest register.
	Approved map[cert.Place]cert.Approval
	// Who is the authority's word on whose the peers are.
	Who map[peer.ID]Who
}

// Who may be any text.
type Who struct{ Label, Org string }

// Message returns what is to be signed.
func (r *Request) Message() []byte {
	if r.Draft != nil {
		return r.Draft.Message()
	}
	return r.Charter.ApprovalMessage(r.Place)
}

// ID is what a steward and the operator compare. It is too long for a thief to make another
// request with the same.
func (r *Request) ID() string { return idOf(r.Message()) }

func idOf(message []byte) string { return fmt.Sprintf("%.12x", sha256.Sum256(message)) }

// Signer returns whose key signs the request: in a rotation the next, to show that it exists.
func (r *Request) Signer() peer.ID {
	if r.Draft != nil && r.Draft.Rotation != nil {
		return r.Draft.Rotation.Authority.ID
	}
	return r.Charter.Authority()
}

// SeatOf encodes a place.
func SeatOf(p cert.Place) *pb.Seat {
	return &pb.Seat{Peer: []byte(p.Peer), Key: []byte(p.Key), Vector: string(p.Vector), Client: p.Client}
}

// PlaceOf is the inverse of [SeatOf].
func PlaceOf(s *pb.Seat) cert.Place {
	return cert.Place{Peer: peer.ID(s.GetPeer()), Key: cert.Key(s.GetKey()), Vector: cert.Vector(s.GetVector()), Client: s.GetClient()}
}

// Encode returns the request as one word, signed with the key of [Request.Signer].
func (r *Request) Encode(key crypto.PrivKey) (string, error) {
	body := &pb.StewardRequest{Network: []byte(r.Charter.Network), Charter: r.Charter.Bytes(), Amendments: amendments.Encode(r.Charter)}
	if r.Draft != nil {
		body.Draft = r.Draft.Bytes()
	} else {
		body.Place = SeatOf(r.Place)
	}
	for place, approval := range r.Approved {
		seat := SeatOf(place)
		seat.Approval, body.Approved = approval, append(body.Approved, seat)
	}
	for id, who := range r.Who {
		body.Who = append(body.Who, &pb.StewardRequest_Who{Peer: []byte(id), Label: who.Label, Org: who.Org})
	}
	slices.SortFunc(body.Approved, func(a, b *pb.Seat) int { return slices.Compare(a.Peer, b.Peer) })
	slices.SortFunc(body.Who, func(a, b *pb.StewardRequest_Who) int { return slices.Compare(a.Peer, b.Peer) })
	payload, err1 := proto.Marshal(body)
	signature, err2 := key.Sign(slices.Concat([]byte(requestDomain), payload))
	raw, err3 := proto.Marshal(&pb.Signed{Payload: payload, Signature: signature})
	return requestArmour.Encode(raw), errors.Join(err1, err2, err3)
}

// ParseRequests verifies all the requests in a text, such as an e-mail, and returns each once.
func ParseRequests(text string) (requests []*Request, err error) {
	count, seen := 0, map[string]bool{}
	for raw := range requestArmour.Find(text) {
		count++
		r, err := openRequest(raw)
		if err != nil {
			return nil, fmt.Errorf("request %d of the text is %w", count, err)
		} else if !seen[r.ID()] {
			seen[r.ID()], requests = true, append(requests, r)
		}
	}
	if count == 0 {
		return nil, fmt.Errorf("the request is %w", fail(ErrDamaged, "there is nothing that begins with %s; give what `skipstone authority pending` prints", requestArmour))
	}
	return requests, nil
}

var errChecksum = fail(ErrDamaged, "its checksum is wrong, so some of it is missing or mistyped; copy all of it again")

func openRequest(raw []byte) (*Request, error) {
	var signed pb.Signed
	var body pb.StewardRequest
	if raw == nil {
		return nil, errChecksum
	} else if proto.Unmarshal(raw, &signed) != nil || proto.Unmarshal(signed.Payload, &body) != nil || (body.Place == nil) == (len(body.Draft) == 0) {
		return nil, fail(ErrDamaged, "its contents are malformed, or of a later version")
	}
	charter, err := cert.OpenCharter(peer.ID(body.Network), body.Charter)
	if err == nil {
		charter, err = charter.Amend(body.Amendments...)
	}
	r := &Request{Charter: charter, Place: PlaceOf(body.Place), Approved: map[cert.Place]cert.Approval{}, Who: map[peer.ID]Who{}}
	if err == nil && body.Place == nil {
		r.Draft, err = charter.OpenDraft(body.Draft)
	} else if err == nil {
		_, err = peer.IDFromBytes(body.Place.Peer)
	}
	if err != nil {
		return nil, fail(ErrDamaged, "%w", err)
	}
	if key, err := r.Signer().ExtractPublicKey(); err != nil || !(&cert.Certificate{PublicKey: key}).Signed(slices.Concat([]byte(requestDomain), signed.Payload), signed.Signature) {
		return nil, fail(ErrForeign, "the authority of network %s has not signed it", charter.Network)
	}
	for _, seat := range body.Approved {
		r.Approved[PlaceOf(seat)] = seat.Approval
		if !charter.Approves(PlaceOf(seat), seat.Approval) {
			return nil, fail(ErrDamaged, "it shows an approval that no quorum has given")
		}
	}
	for _, who := range body.Who {
		r.Who[peer.ID(who.Peer)] = Who{who.Label, who.Org}
	}
	return r, nil
}
