package registry

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is how a restored authority learns who left or was revoked after its backup. Members
// hand back the pages of the roster that say so. One that has left may call before they do, and be
// renewed, so such a renewal does not count as proof that it had come back.

// forgotten returns an empty state for any other peer.
func forgotten(tx *storage.Tx, id peer.ID) *pb.MemberState {
	state := new(pb.MemberState)
	tx.Get(storage.ForgottenBucket, string(id), state)
	return state
}

// forget stores the ending of a peer that the state knows nothing of.
func forget(tx *storage.Tx, e *wirepb.Ending) {
	state := &pb.MemberState{Left: true, Revoked: e.Revoked, Ended: e.At, KeysExpire: StoredRecovery(tx).GetUntil()}
	tx.Put(storage.ForgottenBucket, string(e.Peer), state)
	noteMember(tx, kindOfEnding(e), peer.ID(e.Peer))
}

// attested returns the last time at which m is known to have been a member.
func (m *Record) attested() int64 { return cmp.Or(m.State.Attested, m.Issued.UnixMilli()) }

func attest(tx *storage.Tx, m *Record, at int64) {
	m.State.Attested = at
	tx.Put(storage.MembersBucket, string(m.Peer), m.State)
}

// LostSigners returns the keys that may have signed pages which we lack: the present one, and the
// backup's if that has been rotated since the restore, and was not stolen.
func LostSigners(tx *storage.Tx) []peer.ID {
	recovery := StoredRecovery(tx)
	if !UnderWay(recovery) {
		return nil
	}
	signers := slices.Compact([]peer.ID{tx.Charter.Authority(), peer.ID(recovery.Authority)})
	return slices.DeleteFunc(signers, func(id peer.ID) bool { return !tx.Charter.Trusts(id) })
}

// RecallEndings takes back the endings in a page that the authority has signed. It reports whether
// any was new, and returns the keys whose holders it has dismissed.
func RecallEndings(tx *storage.Tx, endings []*wirepb.Ending) (changed bool, vacated []cert.Key, err error) {
	if !Recovering(tx) {
		return false, nil, nil
	}
	for _, e := range endings {
		id := peer.ID(e.Peer)
		state := forgotten(tx, id)
		known := tx.Get(storage.MembersBucket, string(id), state)
		if state.Revoked || !e.Revoked && e.At <= state.Ended {
			continue
		}
		changed = true
		if e.Revoked {
			DeclineApplicant(tx, id)
		}
		if !known {
			forget(tx, e)
			continue
		}
		key, err := recallEnding(tx, e)
		if err != nil {
			return false, nil, err
		}
		if key != "" {
			vacated = append(vacated, key)
		}
	}
	return changed, vacated, nil
}

// recallEnding is for a peer that we have a certificate of. It returns the peer's key if it dismisses it.
func recallEnding(tx *storage.Tx, e *wirepb.Ending) (vacated cert.Key, err error) {
	m, err := RecordOf(tx, peer.ID(e.Peer))
	if err != nil {
		return "", err
	}
	ended := max(e.At, m.ended())
	if e.Revoked || m.Active() && m.attested() <= e.At {
		// Not up to now: it may have come back before the restore, and have yet to show that certificate.
		ended = max(ended, m.Issued.UnixMilli())
		Dismiss(tx, m, kindOfEnding(e))
		vacated = m.Key
		m, err = RecordOf(tx, m.Peer)
		if err != nil {
			return "", err
		}
	}
	next := &Record{m.Certificate, proto.CloneOf(m.State)}
	next.State.Ended = ended
	next.State.KeysExpire = max(m.State.KeysExpire, StoredRecovery(tx).Until)
	save(tx, m, next)
	return vacated, nil
}

func kindOfEnding(e *wirepb.Ending) EventKind {
	if e.Revoked {
		return Revoked
	}
	return Left
}
