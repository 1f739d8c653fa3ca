package authority

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
)

// This file brings the state into line with new amendments.

// enact needs a charter that extends the transaction's.
func enact(tx *txn, amended *cert.Charter) error {
	if err := migrateList(tx); err != nil {
		return err
	}
	own, err1 := tx.own()
	private, err2 := isPrivate(tx)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	news := amended.Amendments()[len(tx.charter.Amendments()):]
	tx.term = newTerm(amended, own)
	var head pb.HeadState
	tx.Get(metaBucket, headKey, &head)
	head.Digest = amendments.Head(amended)
	tx.Put(metaBucket, headKey, &head)
	tx.Delete(metaBucket, draftKey)

	for _, amendment := range news {
		tx.Put(amendmentsBucket, numbered(amendment.Number), &pb.AmendmentState{Signed: amendment.Bytes()})
		note(tx, Amended, "", nil)
		if amendment.Rotation != nil {
			retire(tx, amendment.Rotation, private)
		}
		for id, state := range allApplicants(tx) {
			if state.Declined && amendment.Register != nil || amended.Revoked(id) {
				tx.Delete(applicantsBucket, string(id))
			}
		}
	}
	members, err := everyone(tx)
	if err != nil {
		return err
	}
	for _, m := range members {
		if amended.Revoked(m.Peer) && !m.state.Revoked {
			dismiss(tx, m, Revoked)
		} else if m.active() && !amended.Honours(m.Certificate) {
			dismiss(tx, m, Omitted)
		} else if until := stolenUntil(tx).UnixMilli(); m.active() && m.state.KeysExpire < until { // so that its slot and its ending last as long
			longer := &member{m.Certificate, proto.CloneOf(m.state)}
			longer.state.KeysExpire = until
			save(tx, m, longer)
		}
	}
	if tx.key == nil { // a server that has it settles when it starts
		return nil
	}
	return settle(tx)
}

// stolenUntil returns how long a thief can still certify the places that outlasted its theft, or zero.
func stolenUntil(tx *txn) (until time.Time) {
	for _, a := range tx.charter.Amendments() {
		if a.Rotation != nil && a.Rotation.Stolen && a.Rotation.Until.After(until) {
			until = a.Rotation.Until
		}
	}
	return until
}

// retire drops what was good only under the last key.
func retire(tx *txn, r *cert.Rotation, private bool) {
	empty(tx, allowancesBucket)
	empty(tx, spentBucket)
	empty(tx, rosterBucket)
	if r.Stolen {
		tx.Put(metaBucket, policyKey, &pb.PolicyState{Wanted: new(private || r.Private)}) // it may have been made private since the draft
		declineAll(tx, func(peer.ID, Profile) bool { return true })
	}
	cancelAll(tx, func(i InvitationInfo) bool { return i.Usable(time.Now()) })
}

// settle has a new key sign the policy, so that it replaces the last key's
// everywhere, and forgets that key. It needs the new one.
func settle(tx *txn) error {
	authority := tx.charter.Authority()
	if authority == tx.charter.Network {
		return nil
	}
	raw, err := crypto.MarshalPrivateKey(tx.key)
	if err != nil {
		return err
	}
	forget := func(own *pb.Settings) {
		own.Network, own.PrivateKey = []byte(tx.charter.Network), raw
		own.NextKeys = slices.DeleteFunc(own.NextKeys, func(other []byte) bool { return slices.Equal(other, raw) })
	}
	var head pb.HeadState
	if tx.Get(metaBucket, headKey, &head); tx.replicated() { // where the old key must last until the commit
		tx.after(func() { _ = tx.changeOwn(forget) }) // or else at the next start
	} else if peer.ID(head.Settled) != authority {
		err = tx.changeOwn(forget)
	}
	if err != nil || peer.ID(head.Settled) == authority {
		return err
	}
	head.Settled = []byte(authority)
	tx.Put(metaBucket, headKey, &head)
	old, err1 := tx.charter.OpenPolicy(signedPolicy(tx))
	private, err2 := isPrivate(tx)
	policy, err3 := signPolicy(tx, old, private)
	tx.Put(metaBucket, policyKey, &pb.PolicyState{Signed: policy.Bytes()})
	return errors.Join(err1, err2, err3)
}

// seenFork returns nil if no member has shown one.
func seenFork(tx *txn) *cert.Fork {
	var state pb.AmendmentState
	if !tx.Get(metaBucket, forkKey, &state) {
		return nil
	}
	_, err := tx.charter.Amend(state.Signed)
	fork, _ := errors.AsType[*cert.Fork](err)
	return fork
}
