package authority

import (
	"cmp"
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is how a restored authority learns who left or was revoked after its backup. Members
// hand back the pages of the roster that say so. One that has left may call before they do, and be
// renewed, so such a renewal does not count as proof that it had come back.

// forgottenBucket has the endings of peers that the backup knows nothing of.
const forgottenBucket store.Bucket = "forgotten"

// forgotten returns an empty state for any other peer.
func forgotten(tx *txn, id peer.ID) *pb.MemberState {
	state := new(pb.MemberState)
	tx.Get(forgottenBucket, string(id), state)
	return state
}

// forget stores the ending of a peer that the state knows nothing of.
func forget(tx *txn, e *wirepb.Ending) {
	tx.Put(forgottenBucket, string(e.Peer), &pb.MemberState{Left: true, Revoked: e.Revoked, Ended: e.At, KeysExpire: storedRecovery(tx).GetUntil()})
	noteMember(tx, kindOfEnding(e), peer.ID(e.Peer))
}

// attested returns the last time at which m is known to have been a member.
func (m *member) attested() int64 { return cmp.Or(m.state.Attested, m.Issued.UnixMilli()) }

func attest(tx *txn, m *member, at int64) {
	m.state.Attested = at
	tx.Put(membersBucket, string(m.Peer), m.state)
}

// takeBack takes a page from anyone, since we have signed it ourselves.
func (r *responder) takeBack(ctx context.Context, call *incoming) error {
	var page wirepb.Signed
	if err := frame.Read(call.stream, maxRequest, &page); err != nil {
		return err
	}
	done, err := call.wait(ctx, &page)
	if err != nil {
		return err
	}
	defer done()
	var signers []peer.ID
	err = r.server.view(func(tx *txn) error {
		signers = lostSigners(tx)
		return nil
	})
	if err != nil {
		return err
	}
	for _, signer := range signers {
		endings, forged := roster.Endings(signer, &page)
		if forged != nil {
			continue
		}
		err := r.server.updateInBatch(func(tx *txn) error {
			changed, vacated, err := recallEndings(tx, endings)
			for _, key := range vacated {
				r.relays.touch(tx, key)
			}
			if changed {
				tx.after(r.publisher.review)
			}
			return err
		})
		if err != nil {
			r.server.complain("cannot take back who has left", err)
			return err
		}
	}
	return frame.Write(call.stream, &emptypb.Empty{})
}

// lostSigners returns the keys that may have signed pages which we lack: the present one, and the
// backup's if that has been rotated since the restore, and was not stolen.
func lostSigners(tx *txn) []peer.ID {
	recovery := storedRecovery(tx)
	if !underWay(recovery) {
		return nil
	}
	signers := slices.Compact([]peer.ID{tx.charter.Authority(), peer.ID(recovery.Authority)})
	return slices.DeleteFunc(signers, func(id peer.ID) bool { return !tx.charter.Trusts(id) })
}

// recallEndings takes back the endings in a page that the authority has signed. It reports whether
// any was new, and returns the keys whose holders it has dismissed.
func recallEndings(tx *txn, endings []*wirepb.Ending) (changed bool, vacated []cert.Key, err error) {
	if !recovering(tx) {
		return false, nil, nil
	}
	for _, e := range endings {
		id := peer.ID(e.Peer)
		state := forgotten(tx, id)
		known := tx.Get(membersBucket, string(id), state)
		if state.Revoked || !e.Revoked && e.At <= state.Ended {
			continue
		}
		changed = true
		if e.Revoked {
			declineApplicant(tx, id)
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
func recallEnding(tx *txn, e *wirepb.Ending) (vacated cert.Key, err error) {
	m, err := recordOf(tx, peer.ID(e.Peer))
	if err != nil {
		return "", err
	}
	ended := max(e.At, m.ended())
	if e.Revoked || m.active() && m.attested() <= e.At {
		// Not up to now: it may have come back before the restore, and have yet to show that certificate.
		ended = max(ended, m.Issued.UnixMilli())
		dismiss(tx, m, kindOfEnding(e))
		vacated = m.Key
		if m, err = recordOf(tx, m.Peer); err != nil {
			return "", err
		}
	}
	next := &member{m.Certificate, proto.CloneOf(m.state)}
	next.state.Ended, next.state.KeysExpire = ended, max(m.state.KeysExpire, storedRecovery(tx).Until)
	save(tx, m, next)
	return vacated, nil
}

func kindOfEnding(e *wirepb.Ending) EventKind {
	if e.Revoked {
		return Revoked
	}
	return Left
}
