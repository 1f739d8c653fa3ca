package overlay

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

// This file is what a book holds of the authority's word on others: revocations, the policy and the roster.

// Revocations returns the newest list that we have seen, or nil.
func (b *Book) Revocations() *cert.Revocations { return b.revoked.Load() }

// Policy returns the newest that we have seen, or nil.
func (b *Book) Policy() *cert.Policy { return b.policy.Load() }

// Obey takes a policy if it is news, and reports whether.
func (b *Book) Obey(p *cert.Policy) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !p.Newer(b.Policy()) {
		return false
	} else if _, err := b.Charter().OpenPolicy(p.Bytes()); err != nil { // a theft has been declared since it was opened
		return false
	}
	b.policy.Store(p)
	return true
}

// Roster returns the newest roster that we have, which may be empty.
func (b *Book) Roster() *roster.Roster { return b.roster.Roster() }

// Revoked reports whether the authority or the stewards have revoked a peer.
func (b *Book) Revoked(id peer.ID) bool { return b.listed(id) || b.Roster().Revoked(id) }

func (b *Book) listed(id peer.ID) bool {
	return b.Revocations().Has(id) || b.overlooked.Load().Has(id) || b.Charter().Revoked(id)
}

// Ended reports whether a certificate's holder has since left or been revoked, or an amendment
// has voided it.
func (b *Book) Ended(c *cert.Certificate) bool {
	_, ended := b.Roster().Ended(c)
	return ended || b.listed(c.Peer) || !b.Charter().Honours(c)
}

// Live reports whether a certificate, which may be nil, has neither expired nor ended.
func (b *Book) Live(c *cert.Certificate) bool { return c != nil && !c.Expired(b.Now()) && !b.Ended(c) }

// revoke reports whether the list is news.
func (b *Book) revoke(list *cert.Revocations) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	old := b.Revocations()
	if !list.Newer(old) {
		return false
	} else if _, err := b.Charter().OpenRevocations(list.Bytes()); err != nil { // as in Obey
		return false
	}
	if old != nil && b.unshown == nil && slices.ContainsFunc(old.Peers, func(id peer.ID) bool { return !list.Has(id) }) {
		b.unshown = old
		b.overlooked.Store(old)
	}
	b.revoked.Store(list)
	return true
}

// Unshown returns a list of revocations that the authority has yet to be shown, or nil, and
// what to call once it has been. A newer list that lacks a peer may come from a restored
// authority, and a revocation is for good, so we go on honouring the older.
func (b *Book) Unshown() (list *cert.Revocations, shown func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	list = b.unshown
	return list, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.unshown == list {
			b.unshown = nil
		}
	}
}
