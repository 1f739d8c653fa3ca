package govern

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/publish"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file brings the state into line with new amendments.

// enact needs a charter that extends the transaction's.
func enact(tx *storage.Tx, amended *cert.Charter) error {
	if err := registry.MigrateList(tx); err != nil {
		return err
	}
	own, err1 := tx.Own()
	private, err2 := publish.IsPrivate(tx)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	news := amended.Amendments()[len(tx.Charter.Amendments()):]
	tx.Identity = storage.NewIdentity(amended, own)
	var head pb.HeadState
	tx.Get(storage.MetaBucket, storage.HeadKey, &head)
	head.Digest = amendments.Head(amended)
	tx.Put(storage.MetaBucket, storage.HeadKey, &head)
	tx.Delete(storage.MetaBucket, storage.DraftKey)

	for _, amendment := range news {
		tx.Put(storage.AmendmentsBucket, storage.Numbered(amendment.Number), &pb.AmendmentState{Signed: amendment.Bytes()})
		registry.Note(tx, registry.Amended, "", nil)
		if amendment.Rotation != nil {
			retire(tx, amendment.Rotation, private)
		}
		for id, state := range registry.AllApplicants(tx) {
			if state.Declined && amendment.Register != nil || amended.Revoked(id) {
				tx.Delete(storage.ApplicantsBucket, string(id))
			}
		}
	}
	if err := reviewMembers(tx); err != nil {
		return err
	}
	if tx.Key == nil { // a server that has it settles when it starts
		return nil
	}
	return Settle(tx)
}

// reviewMembers dismisses those whom the charter revokes or omits. After a theft it has the others'
// slots and endings last for as long as the thief can certify them.
func reviewMembers(tx *storage.Tx) error {
	members, err := registry.Everyone(tx)
	if err != nil {
		return err
	}
	until := stolenUntil(tx).UnixMilli()
	for _, m := range members {
		switch {
		case tx.Charter.Revoked(m.Peer) && !m.State.Revoked:
			registry.Dismiss(tx, m, registry.Revoked)
		case m.Active() && !tx.Charter.Honours(m.Certificate):
			registry.Dismiss(tx, m, registry.Omitted)
		case m.Active():
			registry.HoldKeyUntil(tx, m, until)
		}
	}
	return nil
}

// stolenUntil returns how long a thief can still certify the places that outlasted its theft, or zero.
func stolenUntil(tx *storage.Tx) (until time.Time) {
	for _, a := range tx.Charter.Amendments() {
		if a.Rotation != nil && a.Rotation.Stolen && a.Rotation.Until.After(until) {
			until = a.Rotation.Until
		}
	}
	return until
}

// retire drops what was good only under the last key.
func retire(tx *storage.Tx, r *cert.Rotation, private bool) {
	storage.Empty(tx, storage.AllowancesBucket)
	storage.Empty(tx, storage.SpentBucket)
	storage.Empty(tx, storage.RosterBucket)
	if r.Stolen {
		wanted := private || r.Private // it may have been made private since the draft
		tx.Put(storage.MetaBucket, storage.PolicyKey, &pb.PolicyState{Wanted: &wanted})
		registry.DeclineAll(tx, func(peer.ID, registry.Profile) bool { return true })
	}
	registry.CancelAll(tx, func(i registry.InvitationInfo) bool { return i.Usable(time.Now()) })
}

// Settle has a new key sign the policy, so that it replaces the last key's
// everywhere, and forgets that key. It needs the new one.
func Settle(tx *storage.Tx) error {
	authority := tx.Charter.Authority()
	if authority == tx.Charter.Network {
		return nil
	}
	raw, err := crypto.MarshalPrivateKey(tx.Key)
	if err != nil {
		return err
	}
	forget := func(own *pb.Settings) {
		own.Network = []byte(tx.Charter.Network)
		own.PrivateKey = raw
		own.NextKeys = slices.DeleteFunc(own.NextKeys, func(other []byte) bool { return slices.Equal(other, raw) })
	}
	var head pb.HeadState
	tx.Get(storage.MetaBucket, storage.HeadKey, &head)
	if tx.Replicated() { // where the old key must last until the commit
		tx.After(func() { _ = tx.ChangeOwn(forget) }) // or else at the next start
	} else if peer.ID(head.Settled) != authority {
		err = tx.ChangeOwn(forget)
	}
	if err != nil || peer.ID(head.Settled) == authority {
		return err
	}
	head.Settled = []byte(authority)
	tx.Put(storage.MetaBucket, storage.HeadKey, &head)
	return publish.ResignPolicy(tx)
}

// SeenFork returns nil if no member has shown one.
func SeenFork(tx *storage.Tx) *cert.Fork {
	var state pb.AmendmentState
	if !tx.Get(storage.MetaBucket, storage.ForkKey, &state) {
		return nil
	}
	_, err := tx.Charter.Amend(state.Signed)
	fork, _ := errors.AsType[*cert.Fork](err)
	return fork
}
