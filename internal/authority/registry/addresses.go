package registry

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// endingSpreads is how long members may go on believing a certificate that has ended.
const endingSpreads = time.Minute

// Each who joins and leaves stays in every member's roster for weeks, so an address has only so
// many admissions at once, and then one in each rest.
const (
	admissionBurst = 24
	admissionRest  = 2 * time.Hour
)

// AdmitAt certifies a newcomer whom the members have voted in, and counts it against its address.
func AdmitAt(tx *storage.Tx, c Peer, address admission.Address) (*Record, error) {
	state, lapsed, err := RoomAt(tx, address, c.ID) // again, as the vote has taken time
	if err != nil {
		return nil, err
	}
	for _, m := range lapsed { // or it could check in, and be one too many
		Dismiss(tx, m, Lapsed)
	}
	state.Members = append(state.Members, []byte(c.ID))
	state.Admitted = state.Admitted + 1
	state.Ticket = nil
	state.Rested = max(state.Rested, time.Now().UnixMilli()) + admissionRest.Milliseconds()
	tx.Put(storage.AddressesBucket, string(address), state)
	// The slot is drawn only now. Were jurors to judge their own neighbours, a stretch of
	// liars would let in only liars, and grow.
	lot := lotFor(tx, c.ID, addressSource(address))
	NoteAdmission(tx, c.ID, address)
	return admit(tx, c, lot)
}

// RoomAt refuses a newcomer that cannot have a place at the address now. It returns the
// address's state with only those who hold one, and those who have lost theirs by
// letting their certificates run out.
func RoomAt(tx *storage.Tx, address admission.Address, newcomer peer.ID) (state *pb.AddressState, lapsed []*Record, err error) {
	ending := func(m *Record) bool { return m != nil && time.Since(time.UnixMilli(m.State.Ended)) < endingSpreads }
	former, err := RecordOf(tx, newcomer)
	switch {
	case err != nil:
		return nil, nil, err
	case former != nil && former.State.Revoked, tx.Charter.Revoked(newcomer), forgotten(tx, newcomer).Revoked:
		return nil, nil, Refusal(callpb.Refusal_REVOKED)
	case former.Active() && !former.Client, ending(former): // if a call alongside has admitted it, the next says so
		return nil, nil, Refusal(callpb.Refusal_ADDRESS_BUSY)
	}
	state = new(pb.AddressState)
	leaving := 0
	tx.Get(storage.AddressesBucket, string(address), state)
	state.Members = slices.DeleteFunc(state.Members, func(id []byte) bool {
		m, _ := RecordOf(tx, peer.ID(id))
		switch {
		case Registered(tx, peer.ID(id), address):
			return false
		case ending(m):
			leaving++
			return false
		case m.Active() && admittedAt(tx, m.Peer, address):
			lapsed = append(lapsed, m)
		}
		return true
	})
	held := len(state.Members)
	limit := tx.Charter.PerAddress
	capped := !storage.StoredSettings(tx).NoAddressCap
	switch {
	case held-leaving >= limit && capped:
		return nil, nil, Refusal(callpb.Refusal_ADDRESS_FULL)
	case time.Until(time.UnixMilli(state.Rested)) > time.Duration(max(admissionBurst, limit)-1)*admissionRest && capped:
		return nil, nil, Refusal(callpb.Refusal_ADDRESS_RESTLESS)
	case held >= limit && leaving > 0: // even with no cap, as registrars no longer count those
		return nil, nil, Refusal(callpb.Refusal_ADDRESS_BUSY)
	}
	return state, lapsed, nil
}

// NoteAdmission stores the address at which a peer is admitted, which is empty if it was invited.
func NoteAdmission(tx *storage.Tx, id peer.ID, address admission.Address) {
	if tx.Charter.OpenAdmission {
		tx.Put(storage.AdmissionsBucket, string(id), &wirepb.Ticket{Address: string(address)})
	}
}

// admittedAt takes a ticket's word for a peer that edbd4f4 admitted, or that a
// restored authority has taken back.
func admittedAt(tx *storage.Tx, id peer.ID, address admission.Address) bool {
	var used wirepb.Ticket
	return !tx.Get(storage.AdmissionsBucket, string(id), &used) || used.Address == string(address)
}

// Registered reports whether a peer with a ticket for an address counts against it.
func Registered(tx *storage.Tx, id peer.ID, address admission.Address) bool {
	return stands(tx, id) && admittedAt(tx, id, address)
}

// stands reports whether a peer is a member that has not lapsed.
func stands(tx *storage.Tx, id peer.ID) bool {
	m, _ := RecordOf(tx, id)
	return m.Active() && time.Now().Before(m.vacantFrom())
}
