package registry

import (
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// This file is how a restored authority learns what happened after its backup.

// MarkRestored begins the recovery of a state that has just been restored. One that is
// complete needs none, but goes on with any that was under way when the backup was made.
func MarkRestored(tx *storage.Tx, complete bool) {
	earlier := StoredRecovery(tx)
	switch {
	case !complete:
		recovery := &pb.Recovery{Authority: []byte(tx.Charter.Authority())}
		if UnderWay(earlier) {
			recovery.Lifetime = earlier.Lifetime
		}
		tx.Put(storage.MetaBucket, storage.RecoveryKey, recovery)
	case proto.Size(earlier) == 0: // as in every backup of an earlier release
		tx.Delete(storage.MetaBucket, storage.RecoveryKey)
	}
	Note(tx, Restored, "", nil)
}

// StoredRecovery returns nil for a state that has not been restored.
func StoredRecovery(tx *storage.Tx) *pb.Recovery {
	recovery := new(pb.Recovery)
	if !tx.Get(storage.MetaBucket, storage.RecoveryKey, recovery) {
		return nil
	}
	return recovery
}

// UnderWay reports whether a recovery, which may be nil, has yet to begin or to end.
func UnderWay(recovery *pb.Recovery) bool {
	return recovery != nil && (recovery.Until == 0 || time.Now().UnixMilli() < recovery.Until)
}

// Recovering reports whether certificates may be about that the state knows
// nothing of. It may write.
func Recovering(tx *storage.Tx) bool {
	BeginRecovery(tx)
	return UnderWay(StoredRecovery(tx))
}

// BeginRecovery starts the clock and holds the invitations, the first time after a restore. That is
// not left to the restore, since an earlier release's backup can also be copied into place.
func BeginRecovery(tx *storage.Tx) {
	recovery := StoredRecovery(tx)
	if recovery == nil || recovery.Until != 0 {
		return
	}
	for _, key := range slices.Collect(tx.Around(storage.InvitationsBucket, "")) {
		var inv pb.InvitationState
		tx.Get(storage.InvitationsBucket, key, &inv)
		if held(tx, &inv) {
			inv.Held = true
			tx.Put(storage.InvitationsBucket, key, &inv)
		}
	}
	recovery.Began = time.Now().UnixMilli()
	prolong(tx, recovery, storage.Lifetime(tx))
}

// AllowFor has a recovery outlast the certificates of a lifetime, if they were issued before it
// began. So shortening the lifetime does not shorten the recovery.
func AllowFor(tx *storage.Tx, lifetime time.Duration) {
	recovery := StoredRecovery(tx)
	if UnderWay(recovery) && lifetime.Milliseconds() > recovery.Lifetime {
		prolong(tx, recovery, lifetime)
	}
}

func prolong(tx *storage.Tx, recovery *pb.Recovery, lifetime time.Duration) {
	recovery.Lifetime = max(recovery.Lifetime, lifetime.Milliseconds())
	if recovery.Began != 0 { // identity keys go to the end of the epoch after a certificate's last
		recovery.Until = recovery.Began + recovery.Lifetime + (2*tx.Charter.Epoch + ReuseMargin).Milliseconds()
	}
	tx.Put(storage.MetaBucket, storage.RecoveryKey, recovery)
}

// held reports whether only the operator's word is lacking for an invitation to admit a peer.
func held(tx *storage.Tx, inv *pb.InvitationState) bool {
	if inv.Cancelled || inv.UsesLeft == 0 || time.Now().UnixMilli() >= inv.Expires {
		return false
	}
	recovery := StoredRecovery(tx)
	return inv.Held || recovery != nil && recovery.Until == 0
}

// stillGood reports whether members would take a certificate now.
func stillGood(tx *storage.Tx, c *cert.Certificate) bool {
	cut, err := tx.Strict.Certificate(c.Bytes())
	return err == nil && !cut.Expired(time.Now())
}

// recall takes back what a member shows that we signed after our backup.
func recall(tx *storage.Tx, shown *cert.Certificate) error {
	if !Recovering(tx) {
		return nil
	}
	lost := forgotten(tx, shown.Peer)
	known, err := RecordOf(tx, shown.Peer)
	switch {
	case err != nil:
		return err
	case tx.Charter.Revoked(shown.Peer) || lost.Revoked:
		return Refusal(callpb.Refusal_REVOKED)
	case lost.Left && shown.Issued.UnixMilli() <= lost.Ended:
		return nil
	case !tx.Charter.Honours(shown), shown.Issuer() != tx.Charter.Authority() && !stillGood(tx, shown),
		known != nil && !tx.Charter.Trusts(shown.Issuer()):
		return nil
	case known != nil && (known.State.Revoked || !shown.Issued.After(known.Issued) || shown.Issued.UnixMilli() <= known.ended()):
		return nil
	}
	rival, err := RecordOf(tx, Holder(tx, shown.Key))
	if err != nil {
		return err
	}
	// An heir's claim is the better one, although we may have renewed its forerunner since.
	if rival != nil && rival.Peer != shown.Peer && !shown.Succeeds(rival.Certificate) &&
		(rival.Succeeds(shown) || rival.Issued.After(shown.Issued)) {
		return nil
	}
	if err := assign(tx, shownLot(tx, shown)); err != nil {
		return err
	}
	if !known.Active() {
		noteMember(tx, Recalled, shown.Peer)
	}
	if shown.Issuer() == tx.Charter.Authority() {
		AllowFor(tx, shown.Expires.Sub(shown.Issued)) // which may have been lengthened after the backup
		_, err = storeCertificate(tx, shown)
	} else { // an earlier key can write any times
		_, err = extend(tx, shown, min(shown.Issued.UnixMilli(), time.Now().UnixMilli()))
	}
	return err
}
