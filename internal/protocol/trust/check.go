package trust

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Status is what has become of a certificate. Where several hold, the last of them counts.
type Status int

// The statuses of a certificate that has been verified.
const (
	Live Status = iota
	// Expired is the only one that a renewal mends.
	Expired
	// Left means that its holder has left since it was issued.
	Left
	// Void means that an amendment has ended it.
	Void
	// Revoked means that its holder is out for good, by the authority's word or the stewards'.
	Revoked
)

// A Verdict is the answer of [State.Check].
type Verdict struct {
	Status Status
	// Since is when it expired, or when its holder left.
	Since time.Time
}

// Live reports whether the certificate counts.
func (v Verdict) Live() bool { return v.Status == Live }

// Ended reports whether the certificate has been ended, and has not merely run out.
func (v Verdict) Ended() bool { return v.Status > Expired }

// Err says why the certificate does not count, or is nil.
func (v Verdict) Err() error {
	switch v.Status {
	case Expired:
		return fmt.Errorf("the certificate expired at %v, unless our clock is wrong", v.Since)
	case Left:
		return errors.New("the certificate ended when its holder left")
	case Void:
		return fmt.Errorf("the certificate is %w", cert.ErrVoid)
	case Revoked:
		return errors.New("the certificate has been revoked")
	}
	return nil
}

// Check judges a verified certificate at a time on the authority's clock.
func (s *State) Check(c *cert.Certificate, now time.Time) Verdict {
	c = s.charter.Cut(c)
	leftAt, left := s.Roster().Ended(c)
	switch {
	case s.Revoked(c.Peer):
		return Verdict{Status: Revoked}
	case !s.charter.Honours(c):
		return Verdict{Status: Void}
	case left:
		return Verdict{Left, leftAt}
	case c.Expired(now):
		return Verdict{Expired, c.Expires}
	}
	return Verdict{Status: Live}
}

// Revoked is what [State.Check] can say of a peer whose certificate is not at hand.
func (s *State) Revoked(id peer.ID) bool {
	return s.Roster().Revoked(id) || s.charter.Revoked(id) || s.revoked.Has(id)
}

// Supersedes compares two certificates of one peer, of which old may be nil. An earlier
// authority's times say nothing, as a thief may have written them.
func (s *State) Supersedes(c, old *cert.Certificate) bool {
	switch {
	case old == nil:
		return true
	case s.charter.Honours(c) != s.charter.Honours(old):
		return s.charter.Honours(c)
	case c.Issuer() != old.Issuer():
		return c.Issuer() == s.charter.Authority()
	}
	return c.Issued.After(old.Issued)
}
