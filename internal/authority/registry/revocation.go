package registry

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Revoke ends a peer's membership for good. A running server tells some members
// within seconds, and they tell the rest.
func Revoke(tx *storage.Tx, id peer.ID) error {
	m, err := RecordOf(tx, id)
	if err != nil {
		return err
	}
	switch {
	case m != nil, Recovering(tx): // when it may have joined after the backup
		return revoke(tx, id)
	case DeclineApplicant(tx, id):
		return nil
	}
	return neverJoined(id)
}

func neverJoined(id peer.ID) error {
	return fmt.Errorf("%w: %s has never joined; see `skipstone authority members`", member.ErrNotMember, id)
}

// RevokeAll revokes the peers whose profile matches, also those that have left, and returns
// those that had not. So that none comes straight back under a new identity, the same
// transaction cancels the invitations that match, and any but a public one that they came by.
func RevokeAll(tx *storage.Tx, match func(Profile) bool) (members []peer.ID, err error) {
	cameBy := map[member.InvitationID]bool{}
	for _, id := range slices.Collect(tx.Around(storage.ProfilesBucket, "")) {
		p := ProfileOf(StoredProfile(tx, peer.ID(id)))
		if !match(p) {
			continue
		}
		m, err := RecordOf(tx, peer.ID(id))
		if err != nil {
			return nil, err
		}
		if m == nil || m.State.Revoked {
			continue
		}
		if m.Active() {
			members = append(members, m.Peer)
		}
		cameBy[p.Invitation] = true
		Dismiss(tx, m, Revoked)
	}
	DeclineAll(tx, func(_ peer.ID, p Profile) bool { return match(p) || cameBy[p.Invitation] })
	CancelAll(tx, func(i InvitationInfo) bool {
		return match(i.Profile) || cameBy[i.Invitation] && i.Usable(time.Now()) && !i.Public
	})
	return members, nil
}

// revoke keeps a peer out for good, whether or not the state knows it.
func revoke(tx *storage.Tx, id peer.ID) error {
	m, err := RecordOf(tx, id)
	if err != nil {
		return err
	}
	DeclineApplicant(tx, id)
	if m != nil {
		Dismiss(tx, m, Revoked)
	} else if !forgotten(tx, id).Revoked {
		forget(tx, &wirepb.Ending{Peer: []byte(id), At: time.Now().UnixMilli(), Revoked: true})
	}
	return nil
}

// StoredList returns the peers on the list of revocations that edbd4f4 and 46913b8 have stored.
func StoredList(tx *storage.Tx) ([]peer.ID, error) {
	var stored pb.RevocationState
	if !tx.Get(storage.MetaBucket, storage.RevocationsKey, &stored) {
		return nil, nil
	}
	list, err := tx.Charter.OpenRevocations(stored.Signed)
	if err != nil {
		return nil, err
	}
	return list.Peers, nil
}

// MigrateList gives each peer on a stored list an ending, and drops the list. That must come before
// the state is served, and before an amendment voids the key that has signed the list.
func MigrateList(tx *storage.Tx) error {
	peers, err := StoredList(tx)
	if err != nil {
		return tx.Garbled(err)
	}
	for _, id := range peers {
		if err := revoke(tx, id); err != nil {
			return err
		}
	}
	if tx.Get(storage.MetaBucket, storage.RevocationsKey, new(pb.RevocationState)) {
		tx.Delete(storage.MetaBucket, storage.RevocationsKey)
	}
	return nil
}
