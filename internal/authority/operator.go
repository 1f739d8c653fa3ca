package authority

import (
	"io"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/backup"
	"github.com/skipstone-net/skipstone/internal/authority/cluster"
	"github.com/skipstone-net/skipstone/internal/authority/govern"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file is what an operator does. The parts that do the work say more of each.

// get runs fn in a transaction, and returns its result only if that has succeeded.
func get[T any](transact func(func(*storage.Tx) error) error, fn func(*storage.Tx) (T, error)) (T, error) {
	var result, none T
	err := transact(func(tx *storage.Tx) (err error) {
		result, err = fn(tx)
		return err
	})
	if err != nil {
		return none, err
	}
	return result, nil
}

// Invite returns a new invitation. The authority keeps only a hash of it.
func (a *Authority) Invite(t Terms) (member.Invitation, error) {
	return get(a.db.Update, func(tx *storage.Tx) (member.Invitation, error) { return registry.Invite(tx, t, settings.DialableAddrs) })
}

// Confirm lets peers join with invitations that a restore has held.
func (a *Authority) Confirm(ids ...member.InvitationID) error {
	return a.db.Update(func(tx *storage.Tx) error { return registry.Confirm(tx, ids...) })
}

// Cancel voids an invitation.
func (a *Authority) Cancel(id member.InvitationID) error {
	return a.db.Update(func(tx *storage.Tx) error { return registry.Cancel(tx, id) })
}

// Label gives a member or client a label and an organisation, in place of those it has.
func (a *Authority) Label(id peer.ID, label, org string) error {
	return a.db.Update(func(tx *storage.Tx) error { return registry.Label(tx, id, label, org) })
}

// Revoke ends a peer's membership for good. A running server tells some members within seconds,
// and they tell the rest.
func (a *Authority) Revoke(id peer.ID) error {
	return a.db.Update(func(tx *storage.Tx) error { return registry.Revoke(tx, id) })
}

// RevokeAll revokes the peers whose profile matches, and returns those that were members.
func (a *Authority) RevokeAll(match func(Profile) bool) ([]peer.ID, error) {
	return get(a.db.Update, func(tx *storage.Tx) ([]peer.ID, error) { return registry.RevokeAll(tx, match) })
}

// Events returns the last so many events, or with zero all of them, the oldest first.
func (a *Authority) Events(last int) ([]Event, error) {
	return get(a.db.View, func(tx *storage.Tx) ([]Event, error) { return registry.Events(tx, last), nil })
}

// Departures returns an event for each former member.
func (a *Authority) Departures() ([]Event, error) {
	return get(a.db.View, func(tx *storage.Tx) ([]Event, error) { return registry.Departures(tx), nil })
}

// Duplicates returns the members whose identity two nodes are running with.
func (a *Authority) Duplicates() ([]peer.AddrInfo, error) { return get(a.db.View, registry.Duplicates) }

// Census reads the state in one transaction, and finds out whether it can be written.
func (a *Authority) Census() (*Census, error) { return a.census.Take() }

// Members returns the latest certificate of everyone who has joined and not left, in key order.
// Clients, which have no key, come first.
func (a *Authority) Members() (certs []*cert.Certificate, err error) {
	counted, err := a.census.Count()
	if err != nil {
		return nil, err
	}
	for _, m := range counted.Members {
		certs = append(certs, m.Certificate)
	}
	return certs, nil
}

// Settings returns the current settings.
func (a *Authority) Settings() (Settings, error) { return settings.Current(a.db) }

// Configure replaces the settings.
func (a *Authority) Configure(s Settings) error { return settings.Configure(a.db, s) }

// SetPrivate decides whether nodes give anything to a peer without a live certificate.
func (a *Authority) SetPrivate(private bool) error { return publish.SetPrivate(a.db, private) }

// Propose drafts the next amendment, which [Authority.Pending] then lists for the stewards.
func (a *Authority) Propose(p Proposal) error { return govern.Propose(a.db, p) }

// Pending returns the requests that lack a quorum.
func (a *Authority) Pending() ([]Request, error) { return govern.Pending(a.db) }

// Decline drops the one request whose ID or newcomer's peer ID begins so.
func (a *Authority) Decline(id string) (Request, error) { return govern.Decline(a.db, id) }

// Apply takes all the stewards' signatures in a text, or none. Force overrides [ErrShutsOut].
func (a *Authority) Apply(text string, force bool) ([]Request, error) {
	return govern.Apply(a.db, text, force)
}

// Backup writes a consistent copy of the state, which holds the authority's private key.
func (a *Authority) Backup(w io.Writer) error { return backup.Write(a.db, w) }

// BackupFile is [Authority.Backup] to a file, which it replaces whole or not at all.
func (a *Authority) BackupFile(path string) (BackupInfo, error) { return backup.WriteFile(a.db, path) }

// Restore makes the authority of a backup in dir, which must not hold one. Complete says that the
// backup is known to be the latest state.
func Restore(dir string, from io.Reader, complete bool) (*Authority, error) {
	return wrap(backup.Restore(dir, from, complete))
}

// Replicate moves the state of the authority in dir to etcd, all but its keys.
func Replicate(dir string, e Etcd) error { return cluster.Replicate(dir, e) }

// AddServer writes the folder of one more server, with the authority's key in it.
func (a *Authority) AddServer(dir string, s Settings) (Server, error) {
	return cluster.AddServer(a.db, dir, s)
}

// RemoveServer stops another server, and members are told of it no more.
func (a *Authority) RemoveServer(id string) error { return cluster.RemoveServer(a.db, id) }
