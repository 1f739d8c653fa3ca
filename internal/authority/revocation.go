package authority

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// endingTail keeps an ending in the roster for as long as the records that its peer could still
// sign would live.
const endingTail = 48 * time.Hour

// Revoke ends a peer's membership for good. A running server tells some members
// within seconds, and they tell the rest.
func doRevoke(tx *txn, id peer.ID) error {
	m, err := recordOf(tx, id)
	if err != nil {
		return err
	}
	switch {
	case m != nil, recovering(tx): // when it may have joined after the backup
		return revoke(tx, id)
	case declineApplicant(tx, id):
		return nil
	}
	return neverJoined(id)
}

func neverJoined(id peer.ID) error {
	return fmt.Errorf("%w: %s has never joined; see `skipstone authority members`", client.ErrNotMember, id)
}

// RevokeAll revokes the peers whose profile matches, also those that have left, and returns
// those that had not. So that none comes straight back under a new identity, the same
// transaction cancels the invitations that match, and any but a public one that they came by.
func doRevokeAll(tx *txn, match func(Profile) bool) (members []peer.ID, err error) {
	cameBy := map[client.InvitationID]bool{}
	for _, id := range slices.Collect(tx.Around(profilesBucket, "")) {
		p := profileOf(storedProfile(tx, peer.ID(id)))
		if !match(p) {
			continue
		}
		m, err := recordOf(tx, peer.ID(id))
		if err != nil {
			return nil, err
		}
		if m == nil || m.state.Revoked {
			continue
		}
		if m.active() {
			members = append(members, m.Peer)
		}
		cameBy[p.Invitation] = true
		dismiss(tx, m, Revoked)
	}
	declineAll(tx, func(_ peer.ID, p Profile) bool { return match(p) || cameBy[p.Invitation] })
	cancelAll(tx, func(i InvitationInfo) bool {
		return match(i.Profile) || cameBy[i.Invitation] && i.Usable(time.Now()) && !i.Public
	})
	return members, nil
}

// revoke keeps a peer out for good, whether or not the state knows it.
func revoke(tx *txn, id peer.ID) error {
	m, err := recordOf(tx, id)
	if err != nil {
		return err
	}
	declineApplicant(tx, id)
	if m != nil {
		dismiss(tx, m, Revoked)
	} else if !forgotten(tx, id).Revoked {
		forget(tx, &wirepb.Ending{Peer: []byte(id), At: time.Now().UnixMilli(), Revoked: true})
	}
	return nil
}

// storedList returns the peers on the list of revocations that edbd4f4 and 46913b8 have stored.
func storedList(tx *txn) ([]peer.ID, error) {
	var stored pb.RevocationState
	if !tx.Get(metaBucket, revocationsKey, &stored) {
		return nil, nil
	}
	list, err := tx.charter.OpenRevocations(stored.Signed)
	if err != nil {
		return nil, err
	}
	return list.Peers, nil
}

// migrateList gives each peer on a stored list an ending, and drops the list. That must come before
// the state is served, and before an amendment voids the key that has signed the list.
func migrateList(tx *txn) error {
	peers, err := storedList(tx)
	if err != nil {
		return tx.garbled(err)
	}
	for _, id := range peers {
		if err := revoke(tx, id); err != nil {
			return err
		}
	}
	if tx.Get(metaBucket, revocationsKey, new(pb.RevocationState)) {
		tx.Delete(metaBucket, revocationsKey)
	}
	return nil
}
