package member

import (
	"context"
	"errors"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

// This file is a running node's dealings with its authority.

// ErrMoved means that the peer has been given another place than the node runs in. The new
// credential is kept for a restart.
var ErrMoved = errors.New("this peer has joined again and has another place now: restart it")

// Standing is how a node stands with its authority.
type Standing struct {
	// CheckedIn is when the authority last answered; zero if not since the start.
	CheckedIn time.Time
	// Err is why the last check-in failed, or nil.
	Err error
	// Refused says that the authority's last answer was that the peer is no member.
	Refused bool
	// Left says that the node has given up its membership.
	Left bool
}

// Standing returns the node's.
func (m *Membership) Standing() Standing { return m.current.Load().standing }

// CheckIn calls the authority, and takes over all of its answer but the time, which the caller
// must give to [Membership.SetClock] when its timers can bear that.
func (m *Membership) CheckIn(ctx context.Context, addrs *cert.Addresses) (*Credential, error) {
	old := m.Credential()
	fresh, err := old.CheckIn(ctx, m.host, addrs)
	asked, news := old.Charter.Authority(), trust.News{Fork: trust.ForkIn(err)}
	if err == nil {
		asked, news = fresh.Charter.Authority(), trust.News{Charter: fresh.Charter, Policy: fresh.Policy.Bytes()}
	}
	_ = m.Hear(news) // what does not fit is from an authority that has been replaced during the call

	m.change(func(s *snapshot) {
		if asked != s.trust.Charter().Authority() {
			err = ErrUnreachable
			return
		}
		s.standing.Refused = errors.Is(err, ErrNotMember) || s.standing.Refused && err != nil
		if err == nil {
			err = s.renew(fresh)
		}
		s.standing.Err = err
	})
	return fresh, err
}

func (s *snapshot) renew(fresh *Credential) error {
	s.standing.CheckedIn = time.Now()
	old := s.credential
	s.credential = *fresh
	if len(fresh.Contacts) > 0 { // or else everyone else has left
		s.credential.Contacts = mergeContacts(fresh.Contacts, old.Contacts)
	}
	if !samePlace(fresh.Certificate, s.self) {
		return ErrMoved
	}
	if s.trust.Supersedes(fresh.Certificate, s.self) {
		s.self = fresh.Certificate
	}
	return nil
}

func samePlace(a, b *cert.Certificate) bool {
	return a.Network == b.Network && a.Peer == b.Peer && a.Key == b.Key && a.Vector == b.Vector
}

// Rejoined takes the authority's addresses, the contacts and the news from a credential that [Join]
// has given this peer meanwhile. It returns [ErrMoved] if that is for another place, or the node has left.
func (m *Membership) Rejoined(c *Credential) (err error) {
	_ = m.Hear(trust.News{Charter: c.Charter, Policy: c.Policy.Bytes()}) // another network's fails below
	m.change(func(s *snapshot) {
		if s.standing.Left || !samePlace(c.Certificate, s.self) {
			err = ErrMoved
		} else if c.Charter.Authority() == s.trust.Charter().Authority() {
			s.credential.AuthorityAddrs = c.AuthorityAddrs
			s.credential.Contacts = mergeContacts(c.Contacts, s.credential.Contacts)
		}
	})
	return err
}

// Forget is for a node that has left. It removes the saved credential, and saves none from then on.
func (m *Membership) Forget() error {
	m.change(func(s *snapshot) { s.standing.Left = true })
	return m.files.removeCredential()
}
