package authority

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// This file keeps those who wait for the stewards of a locked network. An applicant has used
// its invitation, and has a slot held for it.

// approved reports whether members would still take the approval of m, which may be nil.
func approved(tx *txn, m *member) bool {
	return m != nil && tx.charter.Locked() && tx.charter.Honours(m.Certificate) && !tx.charter.Revoked(m.Peer)
}

// storedApplicant returns nil for a peer that is none.
func storedApplicant(tx *txn, id peer.ID) *pb.ApplicantState {
	if state := new(pb.ApplicantState); tx.Get(applicantsBucket, string(id), state) {
		return state
	}
	return nil
}

func allApplicants(tx *txn) map[peer.ID]*pb.ApplicantState {
	all := map[peer.ID]*pb.ApplicantState{}
	for id := range tx.Around(applicantsBucket, "") {
		all[peer.ID(id)] = storedApplicant(tx, peer.ID(id))
	}
	return all
}

// applicants leaves out those who have been declined.
func applicants(tx *txn) map[peer.ID]*pb.ApplicantState {
	waiting := allApplicants(tx)
	maps.DeleteFunc(waiting, func(_ peer.ID, state *pb.ApplicantState) bool { return state.Declined })
	return waiting
}

func heldKeys(tx *txn) map[cert.Key]peer.ID {
	held := map[cert.Key]peer.ID{}
	for id, state := range allApplicants(tx) {
		if len(state.Key) > 0 {
			held[cert.Key(state.Key)] = id
		}
	}
	return held
}

// awaits reports whether a peer has applied for all that an invitation gives.
func awaits(tx *txn, id peer.ID, client bool) bool {
	state := storedApplicant(tx, id)
	return state != nil && !state.Declined && (client || len(state.Key) > 0)
}

// seatOf returns the key that a peer has had, or has been put forward for, if any. Former may be nil.
func seatOf(tx *txn, id peer.ID, former *member) cert.Key {
	if former != nil && former.Key != "" {
		return former.Key
	}
	var seat pb.SeatState
	tx.Get(seatsBucket, string(id), &seat)
	return cert.Key(seat.Key)
}

// nominate makes the caller an applicant. Former may be nil.
func nominate(tx *txn, c claimant, former *member, key cert.Key, profile *pb.Profile) error {
	seat := seatOf(tx, c.id, former)
	if seat != "" && key != "" && key != seat { // no steward would sign it
		return refusal(callpb.Refusal_PLACE_GONE)
	} else if seat = cmp.Or(seat, key); seat != "" {
		tx.Put(seatsBucket, string(c.id), &pb.SeatState{Key: []byte(seat)})
	}
	publicKey, err := crypto.MarshalPublicKey(c.key)
	tx.Put(applicantsBucket, string(c.id), &pb.ApplicantState{
		PublicKey: publicKey, Key: []byte(key), Since: time.Now().UnixMilli(), Profile: profile, Presence: c.presence(),
	})
	note(tx, Nominated, c.id, profile)
	return err
}

// declineAll reports whether any applicant matches.
func declineAll(tx *txn, match func(peer.ID, Profile) bool) (found bool) {
	waiting := applicants(tx)
	for _, id := range slices.Sorted(maps.Keys(waiting)) {
		if state := waiting[id]; match(id, profileOf(state.Profile)) {
			found, state.Declined, state.Signatures = true, true, nil
			tx.Put(applicantsBucket, string(id), state)
			note(tx, Declined, id, state.Profile)
		}
	}
	return found
}

// gather returns the good ones among the signatures, and how many more of whom a quorum needs.
func gather(tx *txn, message []byte, stored []*pb.StewardSignatureState) (approval cert.Approval, needed int, missing []cert.Steward) {
	signatures := map[cert.StewardKey][]byte{}
	for _, s := range stored {
		var key cert.StewardKey
		copy(key[:], s.Steward)
		signatures[key] = s.Signature
	}
	council := tx.charter.Council()
	approval, missing = council.Gather(message, signatures)
	return approval, max(0, council.Quorum-(len(council.Stewards)-len(missing))), missing
}

func placeOf(tx *txn, id peer.ID, state *pb.ApplicantState) cert.Place {
	return tx.charter.PlaceAt(id, cert.Key(state.GetKey()))
}

func awaited(tx *txn, id peer.ID) *callpb.Awaited {
	state := storedApplicant(tx, id)
	_, needed, missing := gather(tx, tx.charter.ApprovalMessage(placeOf(tx, id, state)), state.GetSignatures())
	a := &callpb.Awaited{Needed: uint32(needed)}
	for _, s := range missing {
		a.Stewards = append(a.Stewards, &callpb.Awaited_Steward{Key: s.Key[:], Name: s.Name})
	}
	return a
}

// approve admits an applicant.
func approve(tx *txn, p cert.Place, state *pb.ApplicantState, approval cert.Approval) error {
	publicKey, err := crypto.UnmarshalPublicKey(state.PublicKey)
	if err != nil {
		return err
	} else if p.Key != "" && keyTaken(tx, p.Key, p.Peer) { // by one whom a restore had lost
		return errors.New("its slot has another holder: decline the request, and have the peer join under a new identity")
	}
	tx.Delete(applicantsBucket, string(p.Peer))
	enrol(tx, p.Peer, state.Profile, state.Presence)
	if err := assign(tx, p.Key, p.Peer); err != nil {
		return err
	}
	_, err = certify(tx, cert.Certificate{PublicKey: publicKey, Key: p.Key, Vector: p.Vector, Client: p.Client, Approval: approval})
	return err
}

// declineApplicant reports whether the peer was one.
func declineApplicant(tx *txn, id peer.ID) bool {
	return declineAll(tx, func(applicant peer.ID, _ Profile) bool { return applicant == id })
}
