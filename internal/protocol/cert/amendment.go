package cert

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

// A Digest is a SHA-256 sum.
type Digest [sha256.Size]byte

// String returns the digest in hex.
func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// An Amendment changes who governs a network. Amendments form a numbered hash chain from the
// charter. The authority signs the first, which names stewards, and a quorum of the stewards
// at the time signs each later one.
type Amendment struct {
	// Number counts from 1.
	Number int
	// Time is when it was drafted, by the authority's word.
	Time time.Time

	// Council, if not nil, replaces the stewards.
	Council *Council
	// Rotation, if not nil, replaces the authority.
	Rotation *Rotation
	// Lock makes a certificate count only if its place is in the latest register, or a quorum
	// has approved it since. A network stays locked.
	Lock bool
	// Revoked are out for good, whatever the authority says.
	Revoked []peer.ID
	// Register comes with a lock, with a theft, and with new stewards in a locked network.
	Register *Register

	body       []byte
	digest     Digest
	signatures Approval
	signers    []Steward
}

// A Rotation names the next authority.
type Rotation struct {
	Authority peer.AddrInfo
	// Until is when the certificates of earlier authorities expire at the latest.
	Until time.Time
	// Stolen voids all that those have signed, except certificates for places in the register.
	Stolen bool
	// Private stands in for the policy after a theft, until the new authority's arrives.
	Private bool
}

// A Register is all members and clients at one time.
type Register struct {
	Places []Place
	// Slots is how many have been given out, vacated ones too.
	Slots uint64
}

// A Place is what a certificate gives a peer.
type Place struct {
	Peer   peer.ID
	Key    Key
	Vector Vector
	Client bool
}

func (p Place) wire() *pb.Place {
	return &pb.Place{Peer: []byte(p.Peer), Key: []byte(p.Key), Vector: string(p.Vector), Client: p.Client}
}

// Digest names the amendment, whoever has signed it.
func (a *Amendment) Digest() Digest { return a.digest }

// Message returns what its signers sign.
func (a *Amendment) Message() []byte { return slices.Concat([]byte(amendmentDomain), a.digest[:]) }

// Bytes returns the amendment with its signatures, of which a draft has none.
func (a *Amendment) Bytes() []byte { return a.With(a.signatures) }

// With is [Amendment.Bytes] with other signatures. For the first amendment they are just the
// authority's signature on the message.
func (a *Amendment) With(signatures Approval) []byte {
	raw, _ := proto.Marshal(&pb.SignedAmendment{Number: uint32(a.Number), Body: a.body, Signatures: signatures}) // such fields always marshal
	return raw
}

func (a *Amendment) encode(network peer.ID, previous Digest) ([]byte, error) {
	body := &pb.Amendment{Network: []byte(network), Number: uint32(a.Number), Previous: previous[:], Time: a.Time.UnixMilli(), Lock: a.Lock}
	if c := a.Council; c != nil {
		body.Council = &pb.Council{Quorum: uint32(c.Quorum)}
		for _, s := range c.Stewards {
			body.Council.Stewards = append(body.Council.Stewards, &pb.Council_Steward{Key: s.Key[:], Name: s.Name})
		}
	}
	if r := a.Rotation; r != nil {
		body.Rotation = &pb.Rotation{Authority: []byte(r.Authority.ID), Until: r.Until.UnixMilli(), Stolen: r.Stolen, Private: r.Private}
		for _, addr := range r.Authority.Addrs {
			body.Rotation.Addrs = append(body.Rotation.Addrs, addr.Bytes())
		}
	}
	for _, id := range a.Revoked {
		body.Revoked = append(body.Revoked, []byte(id))
	}
	if r := a.Register; r != nil {
		body.Register = &pb.Register{Slots: r.Slots}
		for _, p := range r.Places {
			body.Register.Places = append(body.Register.Places, p.wire())
		}
	}
	return proto.MarshalOptions{Deterministic: true}.Marshal(body)
}

var errUnreadable = errors.New("it is malformed, or has a part that only a later version knows")

// decodeAmendment refuses what encode would not give, so that nobody signs or obeys half of one.
func decodeAmendment(raw []byte) (a *Amendment, network peer.ID, previous Digest, err error) {
	var body pb.Amendment
	if proto.Unmarshal(raw, &body) != nil {
		return nil, "", previous, errUnreadable
	}
	a = &Amendment{Number: int(body.Number), Time: time.UnixMilli(body.Time), Lock: body.Lock, body: raw, digest: sha256.Sum256(raw)}
	if c := body.Council; c != nil {
		a.Council = &Council{Quorum: int(c.Quorum)}
		for _, s := range c.Stewards {
			steward := Steward{Name: s.Name}
			copy(steward.Key[:], s.Key)
			a.Council.Stewards = append(a.Council.Stewards, steward)
		}
	}
	if r := body.Rotation; r != nil {
		a.Rotation = &Rotation{peer.AddrInfo{ID: peer.ID(r.Authority)}, time.UnixMilli(r.Until), r.Stolen, r.Private}
		for _, raw := range r.Addrs {
			if addr, err := ma.NewMultiaddrBytes(raw); err == nil {
				a.Rotation.Authority.Addrs = append(a.Rotation.Authority.Addrs, addr)
			}
		}
	}
	for _, id := range body.Revoked {
		a.Revoked = append(a.Revoked, peer.ID(id))
	}
	if r := body.Register; r != nil {
		a.Register = &Register{Slots: r.Slots}
		for _, p := range r.Places {
			a.Register.Places = append(a.Register.Places, Place{peer.ID(p.Peer), Key(p.Key), Vector(p.Vector), p.Client})
		}
	}
	copy(previous[:], body.Previous)
	if again, err := a.encode(peer.ID(body.Network), previous); err != nil || !bytes.Equal(again, raw) {
		return nil, "", previous, errUnreadable
	}
	return a, peer.ID(body.Network), previous, nil
}
