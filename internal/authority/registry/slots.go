package registry

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/lots"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// ReuseMargin allows for clocks that still accept the last holder's keys.
const ReuseMargin = 10 * time.Minute

// vacantFrom returns when m's key may go to another: once all its certificates
// and identity keys have expired. One that has not left gets as long again as its
// certificate lasted, to come back in.
func (m *Record) vacantFrom() time.Time {
	from := time.UnixMilli(m.State.KeysExpire).Add(ReuseMargin)
	if m.Active() {
		return from.Add(m.Expires.Sub(m.Issued))
	}
	return from
}

// Holder returns who was last given key, if anyone.
func Holder(tx *storage.Tx, key cert.Key) peer.ID {
	var state pb.KeyState
	tx.Get(storage.KeysBucket, string(key), &state)
	return peer.ID(state.Peer)
}

// keyTaken reports whether a peer other than except holds key, or has left and
// could still show a certificate or an identity key for it.
func keyTaken(tx *storage.Tx, key cert.Key, except peer.ID) bool {
	if applicant, held := heldKeys(tx)[key]; held && applicant != except {
		return true
	}
	id := Holder(tx, key)
	if id == "" || id == except {
		return false
	}
	m, err := RecordOf(tx, id)
	if err != nil || m == nil {
		return err != nil // what cannot be read is not given away
	}
	if m.Key != key && !tx.Charter.NamedKeys { // it has become a client, whose renewals hold no slot
		return time.Now().UnixMilli() < storedKey(tx, key).VacantFrom || approved(tx, m)
	}
	named := tx.Charter.NamedKeys && m.Active() && m.Key == key
	return named || time.Now().Before(m.vacantFrom()) || approved(tx, m)
}

// freeSlot draws a key that may be given out.
func freeSlot(tx *storage.Tx) cert.Key {
	if Recovering(tx) && !tx.Charter.Locked() { // where the stewards' logs know what the backup does not
		// Any slot may have been given out since the backup, but none so far out.
		return cert.SlotKey(1<<63 | pathing.Random.Uint64())
	}
	var vacant []cert.Key
	for entry := range tx.Around(storage.VacanciesBucket, "") {
		if int64(binary.BigEndian.Uint64([]byte(entry))) > time.Now().UnixMilli() {
			break
		}
		vacant = append(vacant, cert.Key(entry[8:]))
	}
	held := heldKeys(tx)
	assigned := assignedSlots(tx)
	for key := range held {
		if Holder(tx, key) == "" {
			assigned = assigned.With(key)
		}
	}
	used := func(key cert.Key) bool { return Holder(tx, key) != "" || held[key] != "" }
	for {
		key := assigned.Draw(pathing.Random, vacant, used)
		if !keyTaken(tx, key, "") {
			return key
		}
		vacant = slices.DeleteFunc(vacant, func(other cert.Key) bool { return other == key })
	}
}

func assignedSlots(tx *storage.Tx) lots.Assigned {
	var slots pb.Slots
	tx.Get(storage.MetaBucket, storage.SlotsKey, &slots)
	return slots.Assigned
}

// assign gives a lot to its holder, in place of any other. A client's has no slot, and is not kept.
func assign(tx *storage.Tx, lot lots.Lot) error {
	if lot.Slot == "" {
		return nil
	}
	previous := Holder(tx, lot.Slot)
	if previous == "" && pathing.Group(lot.Slot) >= 0 && !tx.Charter.NamedKeys {
		tx.Put(storage.MetaBucket, storage.SlotsKey, &pb.Slots{Assigned: assignedSlots(tx).With(lot.Slot)})
	}
	changeKey(tx, lot.Slot, func(state *pb.KeyState) {
		if previous != lot.Holder {
			state.InheritedUntil = state.VacantFrom
		}
		state.Peer = []byte(lot.Holder)
		state.Vector = string(lot.Vector)
		state.Generation = lot.Generation
		state.Source = lot.Source.Name
		state.Era = lot.Source.Era
	})
	if previous == "" || previous == lot.Holder {
		return nil
	}
	m, err := RecordOf(tx, previous)
	if m != nil && m.Key == lot.Slot {
		Dismiss(tx, m, Lapsed)
	}
	return err
}
