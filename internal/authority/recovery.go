package authority

import (
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// This file is how a restored authority learns what happened after its backup.

// markRestored begins the recovery of a state that has just been restored. One that is
// complete needs none, but goes on with any that was under way when the backup was made.
func markRestored(tx *txn, complete bool) {
	earlier := storedRecovery(tx)
	switch {
	case !complete:
		recovery := &pb.Recovery{Authority: []byte(tx.charter.Authority())}
		if underWay(earlier) {
			recovery.Lifetime = earlier.Lifetime
		}
		tx.Put(metaBucket, recoveryKey, recovery)
	case proto.Size(earlier) == 0: // as in every backup of an earlier release
		tx.Delete(metaBucket, recoveryKey)
	}
	note(tx, Restored, "", nil)
}

// storedRecovery returns nil for a state that has not been restored.
func storedRecovery(tx *txn) *pb.Recovery {
	recovery := new(pb.Recovery)
	if !tx.Get(metaBucket, recoveryKey, recovery) {
		return nil
	}
	return recovery
}

// underWay reports whether a recovery, which may be nil, has yet to begin or to end.
func underWay(recovery *pb.Recovery) bool {
	return recovery != nil && (recovery.Until == 0 || time.Now().UnixMilli() < recovery.Until)
}

// recovering reports whether certificates may be about that the state knows
// nothing of. It may write.
func recovering(tx *txn) bool {
	beginRecovery(tx)
	return underWay(storedRecovery(tx))
}

// beginRecovery starts the clock and holds the invitations, the first time after a restore. That is
// not left to [Restore], since an earlier release's backup can also be copied into place.
func beginRecovery(tx *txn) {
	recovery := storedRecovery(tx)
	if recovery == nil || recovery.Until != 0 {
		return
	}
	for _, key := range slices.Collect(tx.Around(invitationsBucket, "")) {
		var inv pb.InvitationState
		tx.Get(invitationsBucket, key, &inv)
		if held(tx, &inv) {
			inv.Held = true
			tx.Put(invitationsBucket, key, &inv)
		}
	}
	recovery.Began = time.Now().UnixMilli()
	prolong(tx, recovery, lifetime(tx))
}

// allowFor has a recovery outlast the certificates of a lifetime, if they were issued before it
// began. So shortening the lifetime does not shorten the recovery.
func allowFor(tx *txn, lifetime time.Duration) {
	recovery := storedRecovery(tx)
	if underWay(recovery) && lifetime.Milliseconds() > recovery.Lifetime {
		prolong(tx, recovery, lifetime)
	}
}

func prolong(tx *txn, recovery *pb.Recovery, lifetime time.Duration) {
	recovery.Lifetime = max(recovery.Lifetime, lifetime.Milliseconds())
	if recovery.Began != 0 { // identity keys go to the end of the epoch after a certificate's last
		recovery.Until = recovery.Began + recovery.Lifetime + (2*tx.charter.Epoch + reuseMargin).Milliseconds()
	}
	tx.Put(metaBucket, recoveryKey, recovery)
}

// held reports whether only the operator's word is lacking for an invitation to admit a peer.
func held(tx *txn, inv *pb.InvitationState) bool {
	if inv.Cancelled || inv.UsesLeft == 0 || time.Now().UnixMilli() >= inv.Expires {
		return false
	}
	recovery := storedRecovery(tx)
	return inv.Held || recovery != nil && recovery.Until == 0
}

// stillGood reports whether members would take a certificate now.
func stillGood(tx *txn, c *cert.Certificate) bool {
	cut, err := tx.strict.Certificate(c.Bytes())
	return err == nil && !cut.Expired(time.Now())
}

// recall takes back what a member shows that we signed after our backup.
func recall(tx *txn, shown *cert.Certificate) error {
	if !recovering(tx) {
		return nil
	}
	lost := forgotten(tx, shown.Peer)
	known, err := recordOf(tx, shown.Peer)
	switch {
	case err != nil:
		return err
	case tx.charter.Revoked(shown.Peer) || lost.Revoked:
		return refusal(callpb.Refusal_REVOKED)
	case lost.Left && shown.Issued.UnixMilli() <= lost.Ended:
		return nil
	case !tx.charter.Honours(shown), shown.Issuer() != tx.charter.Authority() && !stillGood(tx, shown),
		known != nil && !tx.charter.Trusts(shown.Issuer()):
		return nil
	case known != nil && (known.state.Revoked || !shown.Issued.After(known.Issued) || shown.Issued.UnixMilli() <= known.ended()):
		return nil
	}
	if rival, err := recordOf(tx, holder(tx, shown.Key)); err != nil || rival != nil && rival.Peer != shown.Peer && rival.Issued.After(shown.Issued) {
		return err
	}
	if err := assign(tx, shown.Key, shown.Peer); err != nil {
		return err
	}
	if !known.active() {
		noteMember(tx, Recalled, shown.Peer)
	}
	if shown.Issuer() == tx.charter.Authority() {
		allowFor(tx, shown.Expires.Sub(shown.Issued)) // which may have been lengthened after the backup
		_, err = record(tx, shown)
	} else { // an earlier key can write any times
		_, err = extend(tx, shown, min(shown.Issued.UnixMilli(), time.Now().UnixMilli()))
	}
	return err
}
