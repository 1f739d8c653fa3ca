package authority

import (
	"io"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
)

// This file is what an operator does. The parts that do the work say more of each.

// get runs fn in a transaction, and returns its result only if that has succeeded.
func get[T any](transact func(func(*txn) error) error, fn func(*txn) (T, error)) (T, error) {
	var result, none T
	err := transact(func(tx *txn) (err error) {
		result, err = fn(tx)
		return err
	})
	if err != nil {
		return none, err
	}
	return result, nil
}

// Invite returns a new invitation. The authority keeps only a hash of it.
func (a *Authority) Invite(t Terms) (Invitation, error) {
	return get(a.db.update, func(tx *txn) (Invitation, error) { return doInvite(tx, t, dialableAddrs) })
}

// Confirm lets peers join with invitations that a restore has held.
func (a *Authority) Confirm(ids ...InvitationID) error {
	return a.db.update(func(tx *txn) error { return doConfirm(tx, ids...) })
}

// Cancel voids an invitation.
func (a *Authority) Cancel(id InvitationID) error {
	return a.db.update(func(tx *txn) error { return doCancel(tx, id) })
}

// Label gives a member or client a label and an organisation, in place of those it has.
func (a *Authority) Label(id peer.ID, label, org string) error {
	return a.db.update(func(tx *txn) error { return doLabel(tx, id, label, org) })
}

// Revoke ends a peer's membership for good. A running server tells some members within seconds,
// and they tell the rest.
func (a *Authority) Revoke(id peer.ID) error {
	return a.db.update(func(tx *txn) error { return doRevoke(tx, id) })
}

// RevokeAll revokes the peers whose profile matches, and returns those that were members.
func (a *Authority) RevokeAll(match func(Profile) bool) ([]peer.ID, error) {
	return get(a.db.update, func(tx *txn) ([]peer.ID, error) { return doRevokeAll(tx, match) })
}

// Events returns the last so many events, or with zero all of them, the oldest first.
func (a *Authority) Events(last int) ([]Event, error) {
	return get(a.db.view, func(tx *txn) ([]Event, error) { return doEvents(tx, last), nil })
}

// Departures returns an event for each former member.
func (a *Authority) Departures() ([]Event, error) {
	return get(a.db.view, func(tx *txn) ([]Event, error) { return doDepartures(tx), nil })
}

// Duplicates returns the members whose identity two nodes are running with.
func (a *Authority) Duplicates() ([]peer.AddrInfo, error) { return get(a.db.view, doDuplicates) }

// Census reads the state in one transaction, and finds out whether it can be written.
func (a *Authority) Census() (*Census, error) { return a.census.take() }

// Members returns the latest certificate of everyone who has joined and not left, in key order.
// Clients, which have no key, come first.
func (a *Authority) Members() (certs []*cert.Certificate, err error) {
	counted, err := a.census.count()
	if err != nil {
		return nil, err
	}
	for _, m := range counted.Members {
		certs = append(certs, m.Certificate)
	}
	return certs, nil
}

// Settings returns the current settings.
func (a *Authority) Settings() (Settings, error) { return doSettings(a.db) }

// Configure replaces the settings.
func (a *Authority) Configure(s Settings) error { return doConfigure(a.db, s) }

// SetPrivate decides whether nodes give anything to a peer without a live certificate.
func (a *Authority) SetPrivate(private bool) error { return doSetPrivate(a.db, private) }

// Propose drafts the next amendment, which [Authority.Pending] then lists for the stewards.
func (a *Authority) Propose(p Proposal) error { return doPropose(a.db, p) }

// Pending returns the requests that lack a quorum.
func (a *Authority) Pending() ([]Request, error) { return doPending(a.db) }

// Decline drops the one request whose ID or newcomer's peer ID begins so.
func (a *Authority) Decline(id string) (Request, error) { return doDecline(a.db, id) }

// Apply takes all the stewards' signatures in a text, or none. Force overrides [ErrShutsOut].
func (a *Authority) Apply(text string, force bool) ([]Request, error) {
	return doApply(a.db, text, force)
}

// Backup writes a consistent copy of the state, which holds the authority's private key.
func (a *Authority) Backup(w io.Writer) error { return doBackup(a.db, w) }

// BackupFile is [Authority.Backup] to a file, which it replaces whole or not at all.
func (a *Authority) BackupFile(path string) (BackupInfo, error) { return doBackupFile(a.db, path) }

// Restore makes the authority of a backup in dir, which must not hold one. Complete says that the
// backup is known to be the latest state.
func Restore(dir string, from io.Reader, complete bool) (*Authority, error) {
	return wrap(doRestore(dir, from, complete))
}

// Replicate moves the state of the authority in dir to etcd, all but its keys.
func Replicate(dir string, e Etcd) error { return doReplicate(dir, e) }

// AddServer writes the folder of one more server, with the authority's key in it.
func (a *Authority) AddServer(dir string, s Settings) (Server, error) {
	return doAddServer(a.db, dir, s)
}

// RemoveServer stops another server, and members are told of it no more.
func (a *Authority) RemoveServer(id string) error { return doRemoveServer(a.db, id) }
