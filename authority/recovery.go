package authority

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
)

// This file is how a restored authority learns what happened after its backup.

// markRestored begins the recovery of a state that has just been restored. One that is
// complete needs none.
func markRestored(tx *txn, complete bool) {
	tx.Put(metaBucket, recoveryKey, &pb.Recovery{})
	if complete {
		tx.Delete(metaBucket, recoveryKey)
	}
	note(tx, Restored, "", nil)
}

// recovering reports whether certificates may be about that the state knows
// nothing of. The first call after a restore starts the clock.
func recovering(tx *txn) bool {
	var recovery pb.Recovery
	if !tx.Get(metaBucket, recoveryKey, &recovery) {
		return false
	}
	if recovery.Until == 0 {
		recovery.Until = time.Now().Add(lifetime(tx) + tx.charter.Epoch + reuseMargin).UnixMilli()
		tx.Put(metaBucket, recoveryKey, &recovery)
	}
	return time.Now().UnixMilli() < recovery.Until
}

// stillGood reports whether members would take a certificate now.
func stillGood(tx *txn, c *cert.Certificate) bool {
	cut, err := tx.strict.Certificate(c.Bytes())
	return err == nil && !cut.Expired(time.Now())
}

// recall takes back what a member shows that we signed after our backup.
func (a *Authority) recall(tx *txn, shown *cert.Certificate, rawRevocations []byte) error {
	if !recovering(tx) {
		return nil
	}
	revoked, err := a.revocations(tx)
	if err != nil {
		return err
	}
	if theirs, err := tx.charter.OpenRevocations(rawRevocations); err == nil && theirs.Issuer() == tx.charter.Authority() &&
		slices.ContainsFunc(theirs.Peers, func(id peer.ID) bool { return !revoked.Has(id) }) {
		for _, id := range theirs.Peers {
			m, err := a.member(tx, id)
			if err != nil {
				return err
			}
			a.dismiss(tx, m, Revoked)
		}
		if err := a.relist(tx, theirs.Peers...); err != nil {
			return err
		}
	}

	known, err := a.member(tx, shown.Peer)
	switch {
	case err != nil:
		return err
	case revoked.Has(shown.Peer) || tx.charter.Revoked(shown.Peer):
		return refusal(pb.Refusal_REVOKED)
	case !tx.charter.Honours(shown), shown.Issuer() != tx.charter.Authority() && !stillGood(tx, shown),
		known != nil && !tx.charter.Trusts(shown.Issuer()):
		return nil
	case known != nil && (known.state.Revoked || !shown.Issued.After(known.Issued) || shown.Issued.UnixMilli() <= known.ended()):
		return nil
	}
	if rival, err := a.member(tx, holder(tx, shown.Key)); err != nil || rival != nil && rival.Peer != shown.Peer && rival.Issued.After(shown.Issued) {
		return err
	}
	if err := a.assign(tx, shown.Key, shown.Peer); err != nil {
		return err
	}
	if !known.active() {
		noteMember(tx, Recalled, shown.Peer)
	}
	if shown.Issuer() == tx.charter.Authority() {
		_, err = a.record(tx, shown)
	} else { // an earlier key can write any times
		_, err = a.certify(tx, *shown)
	}
	return err
}
