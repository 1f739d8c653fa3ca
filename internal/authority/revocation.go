package authority

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// revocationTail keeps a peer on the list for as long as the records that it
// could still sign would live.
const revocationTail = 48 * time.Hour

// maxRevoked is how many peers fit on the list that the first release reads. The
// roster has them all, and this list those whose certificates last longest.
const maxRevoked = 3000

// Revoke ends a peer's membership for good. A running server tells some members
// within seconds, and they tell the rest.
func (a *Authority) Revoke(id peer.ID) error {
	return a.update(func(tx *txn) error {
		m, err := a.member(tx, id)
		if err != nil {
			return err
		}
		declined := declineAll(tx, func(other peer.ID, _ Profile) bool { return other == id })
		if m == nil && !recovering(tx) { // or else it may have joined after the backup
			if declined {
				return nil
			}
			return neverJoined(id)
		}
		if a.dismiss(tx, m, Revoked); m == nil {
			forget(tx, &wirepb.Ending{Peer: []byte(id), At: time.Now().UnixMilli(), Revoked: true})
		}
		return a.relist(tx, id)
	})
}

func neverJoined(id peer.ID) error {
	return fmt.Errorf("%w: %s has never joined; see `skipstone authority members`", ErrNotMember, id)
}

// RevokeAll revokes the peers whose profile matches, also those that have left, and returns
// those that had not. So that none comes straight back under a new identity, the same
// transaction cancels the invitations that match, and any but a public one that they came by.
func (a *Authority) RevokeAll(match func(Profile) bool) (members []peer.ID, err error) {
	err = a.update(func(tx *txn) error {
		members = nil
		var revoked []peer.ID
		held := map[InvitationID]bool{}
		for _, id := range slices.Collect(tx.Around(profilesBucket, "")) {
			p := profileOf(storedProfile(tx, peer.ID(id)))
			if !match(p) {
				continue
			}
			m, err := a.member(tx, peer.ID(id))
			if err != nil {
				return err
			} else if m == nil || m.state.Revoked {
				continue
			} else if m.active() {
				members = append(members, m.Peer)
			}
			revoked, held[p.Invitation] = append(revoked, m.Peer), true
			a.dismiss(tx, m, Revoked)
		}
		declineAll(tx, func(_ peer.ID, p Profile) bool { return match(p) || held[p.Invitation] })
		cancelAll(tx, func(i InvitationInfo) bool {
			return match(i.Profile) || held[i.Invitation] && i.Usable(time.Now()) && !i.Public
		})
		if len(revoked) == 0 {
			return nil
		}
		return a.relist(tx, revoked...)
	})
	if err != nil {
		return nil, err
	}
	return members, nil
}

// revocations returns nil if there have been none.
func (a *Authority) revocations(tx *txn) (*cert.Revocations, error) {
	var state pb.RevocationState
	if !tx.Get(metaBucket, revocationsKey, &state) {
		return nil, nil
	}
	return tx.charter.OpenRevocations(state.Signed)
}

// relist signs a new list, with more peers and without those that are harmless by now.
func (a *Authority) relist(tx *txn, more ...peer.ID) error {
	// The number follows the clock, so that it still rises after a restore.
	number, peers := uint64(time.Now().UnixMilli()), more
	old, err := a.revocations(tx)
	if err != nil {
		return err
	} else if old != nil {
		number, peers = max(number, old.Number+1), slices.Concat(more, old.Peers)
	}
	expires := map[peer.ID]time.Time{}
	for _, id := range peers {
		m, err := a.member(tx, id)
		if err != nil || m == nil {
			expires[id] = time.Now()
			continue
		}
		// An earlier certificate outlasts the latest if the lifetime has been shortened.
		last := time.UnixMilli(max(m.state.KeysExpire, stolenUntil(tx).UnixMilli()))
		if time.Since(last) <= revocationTail || recovering(tx) {
			expires[id] = last
		}
	}
	peers = slices.SortedFunc(maps.Keys(expires), func(a, b peer.ID) int { return cmp.Or(expires[b].Compare(expires[a]), cmp.Compare(a, b)) })
	if tx.key == nil && tx.replicated() {
		return errNoKey
	} else if tx.key == nil { // nothing serves from here until a rotation, which lists all who are revoked
		return nil
	}
	list, err := cert.SignRevocations(tx.key, number, peers[:min(len(peers), maxRevoked)])
	if err == nil {
		tx.Put(metaBucket, revocationsKey, &pb.RevocationState{Signed: list.Bytes()})
	}
	return err
}
