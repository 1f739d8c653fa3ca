package cert

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert/internal/pb"
)

// This file extends a charter's chain of amendments.

const (
	// MaxAmendmentSize is in bytes, and has room for a register of 40,000 members.
	MaxAmendmentSize = 4 << 20
	// MaxAmendments is how many a network can have.
	MaxAmendments = 1024

	maxChainSize      = 64 << 20
	maxAuthorityAddrs = 8
)

// ErrOutOfTurn means that an amendment does not follow the charter's latest.
var ErrOutOfTurn = errors.New("it does not follow the latest amendment")

// A Fork is two amendments that are both duly signed, and follow the same one. It is an error,
// and proof that someone has signed twice.
type Fork struct{ Ours, Theirs *Amendment }

// Signers returns the stewards who signed both. For the first amendment that was the authority.
func (f *Fork) Signers() []Steward {
	return slices.DeleteFunc(slices.Clone(f.Ours.signers), func(s Steward) bool { return !slices.Contains(f.Theirs.signers, s) })
}

// Error names those who signed twice.
func (f *Fork) Error() string {
	var names []string
	for _, s := range f.Signers() {
		names = append(names, "the steward "+s.String())
	}
	if len(names) == 0 {
		names = []string{"the first authority's key"}
	}
	return fmt.Sprintf("the amendments have forked: there are two with the number %d, %.12s and %.12s, and %s signed both",
		f.Ours.Number, f.Ours.digest, f.Theirs.digest, strings.Join(names, " and "))
}

// Draft returns a as the charter's next amendment, ready to be signed.
func (c *Charter) Draft(a Amendment) (*Amendment, error) {
	a.Number = len(c.chain) + 1
	body, err := a.encode(c.Network, c.Head())
	if err != nil {
		return nil, err
	}
	return c.openNext(body)
}

// OpenDraft reads the charter's next amendment, and does not look at its signatures.
func (c *Charter) OpenDraft(raw []byte) (*Amendment, error) {
	var signed pb.SignedAmendment
	if len(raw) > MaxAmendmentSize || proto.Unmarshal(raw, &signed) != nil {
		return nil, fmt.Errorf("amendment: %w", ErrForged)
	}
	return c.openNext(signed.Body)
}

// Amend returns the charter with those of the signed amendments that it lacks. At the first
// that is no good it stops, and returns an error too, which may be a [*Fork].
func (c *Charter) Amend(amendments ...[]byte) (*Charter, error) {
	for _, raw := range amendments {
		var signed pb.SignedAmendment
		if len(raw) > MaxAmendmentSize || proto.Unmarshal(raw, &signed) != nil {
			return c, fmt.Errorf("amendment: %w", ErrForged)
		} else if signed.Number < 1 || signed.Number > uint32(len(c.chain))+1 {
			return c, fmt.Errorf("amendment %d: %w", signed.Number, ErrOutOfTurn)
		}
		before := int(signed.Number) - 1
		if before < len(c.chain) && bytes.Equal(c.chain[before].body, signed.Body) {
			continue
		} else if before == 0 && len(c.chain) > 1 { // a quorum has vouched for ours, and one key can sign any number of others
			return c, fmt.Errorf("amendment 1: %w", ErrForeign)
		}
		a, err := c.upTo(before).openSigned(&signed)
		if err != nil {
			return c, fmt.Errorf("amendment %d: %w", signed.Number, err)
		} else if before < len(c.chain) {
			return c, &Fork{c.chain[before], a}
		}
		c = c.with(a)
	}
	return c, nil
}

// Follow returns whichever of two charters of one network has more amendments. If they
// disagree, it returns c and an error, which may be a [*Fork].
func (c *Charter) Follow(other *Charter) (*Charter, error) {
	if !bytes.Equal(c.raw, other.raw) {
		return c, fmt.Errorf("charter: %w", ErrForeign)
	}
	for i := range min(len(c.chain), len(other.chain)) {
		if c.chain[i].digest != other.chain[i].digest {
			return c, &Fork{c.chain[i], other.chain[i]}
		}
	}
	if len(other.chain) > len(c.chain) {
		return other, nil
	}
	return c, nil
}

func (c *Charter) with(a *Amendment) *Charter {
	return &Charter{c.Network, c.Params, c.raw, c.amended.with(a)}
}

// upTo returns the charter with only its first so many amendments.
func (c *Charter) upTo(count int) *Charter {
	if count == len(c.chain) {
		return c
	}
	earlier := &Charter{Network: c.Network, Params: c.Params, raw: c.raw}
	for _, a := range c.chain[:count] {
		earlier = earlier.with(a)
	}
	return earlier
}

func (c *Charter) openSigned(signed *pb.SignedAmendment) (*Amendment, error) {
	message := (&Amendment{digest: sha256.Sum256(signed.Body)}).Message()
	var signers []Steward
	if len(c.chain) > 0 {
		signers = c.council.signers(message, signed.Signatures)
		if signers == nil {
			return nil, fmt.Errorf("%w: it lacks the signatures of %d stewards", ErrForged, c.council.Quorum)
		}
	} else if key, err := c.Network.ExtractPublicKey(); err != nil || !(&Certificate{PublicKey: key}).Signed(message, signed.Signatures) {
		return nil, fmt.Errorf("%w: it lacks the authority's signature", ErrForged)
	}
	a, err := c.openNext(signed.Body)
	if err == nil {
		a.signatures, a.signers = signed.Signatures, signers
	}
	return a, err
}

func (c *Charter) openNext(body []byte) (*Amendment, error) {
	a, network, previous, err := decodeAmendment(body)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrForged, err)
	case network != c.Network:
		return nil, ErrForeign
	case a.Number != len(c.chain)+1 || previous != c.Head():
		return nil, ErrOutOfTurn
	}
	return a, c.check(a)
}

// check says why no number of signatures would make a the next amendment.
func (c *Charter) check(a *Amendment) error {
	const signatures = 2 << 10
	needsRegister := a.Lock || a.Rotation != nil && a.Rotation.Stolen || c.locked && a.Council != nil
	count, size := MaxAmendments, maxChainSize
	if a.Rotation == nil { // so that there is room to end a theft
		count, size = count*3/4, size*3/4
	}
	switch {
	case a.Number > count || len(a.body)+signatures > MaxAmendmentSize || c.size+len(a.body) > size:
		return errors.New("the amendment is too large, or one too many")
	case a.Council == nil && a.Rotation == nil && !a.Lock && len(a.Revoked) == 0:
		return errors.New("the amendment changes nothing")
	case a.Number == 1 && (a.Council == nil || a.Rotation != nil):
		return errors.New("the network has no stewards: its first amendment must name them, and cannot rotate the key")
	case a.Lock && c.OpenAdmission:
		return errors.New("a network with open admission cannot be locked")
	case needsRegister != (a.Register != nil):
		return errors.New("a register must come with a lock, a theft or a locked network's new stewards, and only then")
	case slices.ContainsFunc(a.Revoked, func(id peer.ID) bool { return !wellFormed(id) }):
		return errors.New("a revoked peer's ID is malformed")
	}
	if a.Council != nil {
		if err := a.Council.Validate(); err != nil {
			return err
		}
	}
	return errors.Join(c.checkRotation(a.Rotation), c.checkRegister(a.Register))
}

func wellFormed(id peer.ID) bool {
	_, err := peer.IDFromBytes([]byte(id))
	return err == nil
}

func (c *Charter) checkRotation(r *Rotation) error {
	if r == nil {
		return nil
	}
	if key, err := r.Authority.ID.ExtractPublicKey(); err != nil || key.Type() != crypto.Ed25519 || c.succession(r.Authority.ID) >= 0 {
		return errors.New("the next authority needs an Ed25519 key that no earlier one has had")
	} else if n := len(r.Authority.Addrs); n < 1 || n > maxAuthorityAddrs {
		return fmt.Errorf("the next authority needs 1 to %d addresses", maxAuthorityAddrs)
	}
	return nil
}

func (c *Charter) checkRegister(r *Register) error {
	if r == nil {
		return nil
	}
	peers, keys := map[peer.ID]bool{}, map[Key]bool{}
	for _, p := range r.Places {
		if !wellFormed(p.Peer) || c.checkPlace(p) != nil {
			return errors.New("the register has a malformed place")
		} else if peers[p.Peer] || keys[p.Key] {
			return fmt.Errorf("the register has %s, or its key, twice", p.Peer)
		}
		peers[p.Peer], keys[p.Key] = true, p.Key != ""
	}
	return nil
}
