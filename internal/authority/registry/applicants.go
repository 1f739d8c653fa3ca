package registry

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// This file keeps those who wait for the stewards of a locked network. An applicant has used
// its invitation, and has a slot held for it.

// approved reports whether members would still take the approval of m, which may be nil.
func approved(tx *storage.Tx, m *Record) bool {
	return m != nil && tx.Charter.Locked() && tx.Charter.Honours(m.Certificate) && !tx.Charter.Revoked(m.Peer)
}

// StoredApplicant returns nil for a peer that is none.
func StoredApplicant(tx *storage.Tx, id peer.ID) *pb.ApplicantState {
	if state := new(pb.ApplicantState); tx.Get(storage.ApplicantsBucket, string(id), state) {
		return state
	}
	return nil
}

// AllApplicants includes those who have been declined.
func AllApplicants(tx *storage.Tx) map[peer.ID]*pb.ApplicantState {
	all := map[peer.ID]*pb.ApplicantState{}
	for id := range tx.Around(storage.ApplicantsBucket, "") {
		all[peer.ID(id)] = StoredApplicant(tx, peer.ID(id))
	}
	return all
}

// Applicants leaves out those who have been declined.
func Applicants(tx *storage.Tx) map[peer.ID]*pb.ApplicantState {
	waiting := AllApplicants(tx)
	maps.DeleteFunc(waiting, func(_ peer.ID, state *pb.ApplicantState) bool { return state.Declined })
	return waiting
}

func heldKeys(tx *storage.Tx) map[cert.Key]peer.ID {
	held := map[cert.Key]peer.ID{}
	for id, state := range AllApplicants(tx) {
		if len(state.Key) > 0 {
			held[cert.Key(state.Key)] = id
		}
	}
	return held
}

// awaits reports whether a peer has applied for all that an invitation gives.
func awaits(tx *storage.Tx, id peer.ID, client bool) bool {
	state := StoredApplicant(tx, id)
	return state != nil && !state.Declined && (client || len(state.Key) > 0)
}

// seatOf returns the key that a peer has had, or has been put forward for, if any. Former may be nil.
func seatOf(tx *storage.Tx, id peer.ID, former *Record) cert.Key {
	if former != nil && former.Key != "" {
		return former.Key
	}
	var seat pb.SeatState
	tx.Get(storage.SeatsBucket, string(id), &seat)
	return cert.Key(seat.Key)
}

// nominate makes the caller an applicant. Former may be nil.
func nominate(tx *storage.Tx, c Peer, former *Record, key cert.Key, profile *pb.Profile) error {
	seat := seatOf(tx, c.ID, former)
	if seat != "" && key != "" && key != seat { // no steward would sign it
		return Refusal(callpb.Refusal_PLACE_GONE)
	}
	seat = cmp.Or(seat, key)
	if seat != "" {
		tx.Put(storage.SeatsBucket, string(c.ID), &pb.SeatState{Key: []byte(seat)})
	}
	publicKey, err := crypto.MarshalPublicKey(c.Key)
	tx.Put(storage.ApplicantsBucket, string(c.ID), &pb.ApplicantState{
		PublicKey: publicKey, Key: []byte(key), Since: time.Now().UnixMilli(), Profile: profile, Presence: c.Presence(),
	})
	Note(tx, Nominated, c.ID, profile)
	return err
}

// DeclineAll reports whether any applicant matches.
func DeclineAll(tx *storage.Tx, match func(peer.ID, Profile) bool) (found bool) {
	waiting := Applicants(tx)
	for _, id := range slices.Sorted(maps.Keys(waiting)) {
		if state := waiting[id]; match(id, ProfileOf(state.Profile)) {
			found = true
			state.Declined = true
			state.Signatures = nil
			tx.Put(storage.ApplicantsBucket, string(id), state)
			Note(tx, Declined, id, state.Profile)
		}
	}
	return found
}

// Approve admits an applicant.
func Approve(tx *storage.Tx, p cert.Place, state *pb.ApplicantState, approval cert.Approval) error {
	publicKey, err := crypto.UnmarshalPublicKey(state.PublicKey)
	if err != nil {
		return err
	}
	if p.Key != "" && keyTaken(tx, p.Key, p.Peer) { // by one whom a restore had lost
		return errors.New("its slot has another holder: decline the request, and have the peer join under a new identity")
	}
	tx.Delete(storage.ApplicantsBucket, string(p.Peer))
	Enrol(tx, p.Peer, state.Profile, state.Presence)
	place := cert.Certificate{PublicKey: publicKey, Peer: p.Peer, Key: p.Key, Vector: p.Vector, Client: p.Client, Approval: approval}
	if last := storedKey(tx, p.Key); peer.ID(last.Peer) == p.Peer { // it may have been an heir before the lock
		place.Generation = last.Generation
	}
	if err := assign(tx, shownLot(tx, &place)); err != nil {
		return err
	}
	_, err = certify(tx, place)
	return err
}

// DeclineApplicant reports whether the peer was one.
func DeclineApplicant(tx *storage.Tx, id peer.ID) bool {
	return DeclineAll(tx, func(applicant peer.ID, _ Profile) bool { return applicant == id })
}
