package cert

import (
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"
)

// This file says what follows from a charter's amendments.

// amended is the sum of some amendments. The zero value is that of none.
type amended struct {
	chain     []*Amendment
	size      int
	council   Council
	locked    bool
	rotations []*Amendment
	revoked   map[peer.ID]bool
	// These are the latest of their kinds, and the places in their registers.
	register, theft       *Amendment
	registered, survivors map[Place]bool
}

func (s amended) with(a *Amendment) amended {
	s.chain, s.size, s.locked = append(slices.Clip(s.chain), a), s.size+len(a.body), s.locked || a.Lock
	if a.Council != nil {
		s.council = *a.Council
	}
	if len(a.Revoked) > 0 {
		earlier := s.revoked
		s.revoked = setOf(a.Revoked)
		maps.Copy(s.revoked, earlier)
	}
	if a.Register != nil {
		s.register, s.registered = a, setOf(a.Register.Places)
	}
	if a.Rotation != nil {
		s.rotations = append(slices.Clip(s.rotations), a)
		if a.Rotation.Stolen {
			s.theft, s.survivors = a, s.registered
		}
	}
	return s
}

func setOf[T comparable](list []T) map[T]bool {
	set := make(map[T]bool, len(list))
	for _, item := range list {
		set[item] = true
	}
	return set
}

// Amendments returns them in order. The caller must not change them.
func (c *Charter) Amendments() []*Amendment { return c.chain }

// Head returns the digest of the latest amendment or, with none, of the signed charter.
func (c *Charter) Head() Digest {
	if len(c.chain) == 0 {
		return sha256.Sum256(c.raw)
	}
	return c.chain[len(c.chain)-1].digest
}

// Council returns the stewards. A network that has no amendments has none.
func (c *Charter) Council() Council { return c.council }

// Locked reports whether a certificate needs the stewards' approval.
func (c *Charter) Locked() bool { return c.locked }

// Revoked reports whether an amendment has revoked a peer.
func (c *Charter) Revoked(id peer.ID) bool { return c.revoked[id] }

// Authority returns the authority's peer ID, which is Network until a rotation.
func (c *Charter) Authority() peer.ID {
	if len(c.rotations) == 0 {
		return c.Network
	}
	return c.rotations[len(c.rotations)-1].Rotation.Authority.ID
}

// succession returns how many authorities came before one, or -1 if it never was one.
func (c *Charter) succession(id peer.ID) int {
	if i := slices.IndexFunc(c.rotations, func(a *Amendment) bool { return a.Rotation.Authority.ID == id }); i >= 0 {
		return i + 1
	} else if id == c.Network {
		return 0
	}
	return -1
}

// Trusted returns the authority, and then the earlier ones that no theft has followed.
func (c *Charter) Trusted() (trusted []peer.ID) {
	for _, a := range slices.Backward(c.rotations) {
		trusted = append(trusted, a.Rotation.Authority.ID)
		if a == c.theft {
			return trusted
		}
	}
	return append(trusted, c.Network)
}

// Trusts reports whether a peer is among [Charter.Trusted].
func (c *Charter) Trusts(id peer.ID) bool { return slices.Contains(c.Trusted(), id) }

// Honours reports whether a certificate still counts that was opened under this charter, or
// before some of its amendments. It looks neither at the time nor at revocations.
func (c *Charter) Honours(crt *Certificate) bool {
	if c.theft != nil && !c.Trusts(crt.issuer) && !c.survivors[crt.Place()] {
		return false
	}
	return !c.locked || crt.approvedUnder != nil && crt.approvedUnder.digest == c.register.digest || c.registered[crt.Place()]
}

// ApprovalMessage returns what stewards sign to approve a place, or nil if the network is not
// locked. It names the latest register, so the next one ends the approval.
func (c *Charter) ApprovalMessage(p Place) []byte {
	place, err := proto.MarshalOptions{Deterministic: true}.Marshal(p.wire())
	if !c.locked || err != nil {
		return nil
	}
	return slices.Concat([]byte(approvalDomain), c.register.digest[:], place)
}

// Approves reports whether a quorum has approved a place since the latest register.
func (c *Charter) Approves(p Place, a Approval) bool {
	if len(a) == 0 {
		return false
	}
	message := c.ApprovalMessage(p)
	return message != nil && c.council.signers(message, a) != nil
}

// PlaceAt returns the only place that stewards approve for a peer and a key, which is empty for
// a client. Its vector is a hash, so the authority cannot choose a member's upper neighbours.
func (c *Charter) PlaceAt(id peer.ID, key Key) Place {
	// Peer IDs say their own length, so no two inputs run together.
	sum := sha256.Sum256(slices.Concat([]byte(vectorDomain), []byte(c.Network), []byte(id), []byte(key)))
	digits := make([]byte, VectorSize)
	for i := range digits {
		var rest int // of a long division, as a byte alone would favour the low digits
		for j, b := range sum {
			rest = rest<<8 | int(b)
			sum[j], rest = byte(rest/c.Alphabet), rest%c.Alphabet
		}
		digits[i] = '0' + byte(rest)
	}
	return Place{id, key, Vector(digits), key == ""}
}
