package registry

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/bits"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/lots"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps whose each slot is, and the indexes of those that are vacant or to spare.

func addressSource(address admission.Address) string { return "address " + string(address) }

func invitationSource(id member.InvitationID, org string) string {
	if org != "" {
		return "org " + paste.Fold(org)
	}
	return "invitation " + string(id)
}

// recordedSource returns the source that a peer's admission and profile show, if any.
func recordedSource(tx *storage.Tx, id peer.ID) string {
	var ticket wirepb.Ticket
	tx.Get(storage.AdmissionsBucket, string(id), &ticket)
	if ticket.Address != "" {
		return addressSource(admission.Address(ticket.Address))
	}
	cameBy := member.InvitationID(StoredProfile(tx, id).Invitation)
	prefix, _ := hex.DecodeString(string(cameBy))
	for key := range tx.Around(storage.InvitationsBucket, string(prefix)) {
		var inv pb.InvitationState
		if member.IDOf(key) == cameBy && tx.Get(storage.InvitationsBucket, key, &inv) {
			return invitationSource(cameBy, inv.Org)
		}
		break
	}
	return ""
}

// lotFor returns the lot of a peer that joins by a source, in a network of assigned keys that is not locked.
func lotFor(tx *storage.Tx, id peer.ID, name string) lots.Lot {
	source := lots.Source{Name: name}
	if Recovering(tx) {
		source.Era = StoredRecovery(tx).Began
	}
	return lots.Give(ledger{tx}, id, source)
}

// A ledger implements [lots.Ledger].
type ledger struct{ tx *storage.Tx }

func (l ledger) Of(id peer.ID) (lots.Lot, bool) {
	m, _ := RecordOf(l.tx, id) // admit reports the error
	if m == nil || m.Key == "" {
		return lots.Lot{}, false
	}
	lot := lotOf(m.Key, storedKey(l.tx, m.Key))
	return lot, lot.Holder == id
}

func (l ledger) Spare(source lots.Source) (lots.Lot, bool) {
	prefix := sparePrefix(source)
	for entry := range l.tx.Around(storage.SparesBucket, prefix) {
		rest, ours := strings.CutPrefix(entry, prefix)
		if !ours || int64(binary.BigEndian.Uint64([]byte(rest))) > time.Now().UnixMilli() {
			break
		}
		slot := cert.SlotKey(binary.BigEndian.Uint64([]byte(rest[8:])))
		lot := lotOf(slot, storedKey(l.tx, slot))
		// An earlier release may have run meanwhile, and does not keep the index.
		m, err := RecordOf(l.tx, lot.Holder)
		if err == nil && m != nil && lot.Source == source && (m.Key != slot || !stands(l.tx, m.Peer)) {
			return lot, true
		}
	}
	return lots.Lot{}, false
}

func (l ledger) Draw() (cert.Key, cert.Vector) { return freeSlot(l.tx), randomVector(l.tx) }

func (l ledger) Move(lot lots.Lot, to lots.Source) {
	changeKey(l.tx, lot.Slot, func(state *pb.KeyState) {
		state.Source = to.Name
		state.Era = to.Era
	})
}

func lotOf(slot cert.Key, state *pb.KeyState) lots.Lot {
	return lots.Lot{
		Slot: slot, Vector: cert.Vector(state.Vector), Generation: state.Generation,
		Source: lots.Source{Name: state.Source, Era: state.Era}, Holder: peer.ID(state.Peer),
	}
}

// shownLot returns the lot that a certificate shows. Its source is known if it has had an earlier holder.
func shownLot(tx *storage.Tx, c *cert.Certificate) lots.Lot {
	lot := lots.Lot{Slot: c.Key, Vector: c.Vector, Generation: c.Generation, Holder: c.Peer}
	if known := lotOf(c.Key, storedKey(tx, c.Key)); known.Vector == c.Vector {
		lot.Source = known.Source
	}
	return lot
}

// storedKey fills in what earlier releases did not store, from the holder's record.
func storedKey(tx *storage.Tx, key cert.Key) *pb.KeyState {
	state := new(pb.KeyState)
	if key == "" || !tx.Get(storage.KeysBucket, string(key), state) || state.Vector != "" {
		return state
	}
	m, _ := RecordOf(tx, peer.ID(state.Peer))
	if m != nil && m.Key == key {
		state.Vector = string(m.Vector)
		state.Generation = m.Generation
		state.Source = recordedSource(tx, m.Peer)
		state.VacantFrom = m.vacantFrom().UnixMilli()
		state.Spare = !m.Active()
	}
	return state
}

// changeKey keeps the indexes in step.
func changeKey(tx *storage.Tx, key cert.Key, change func(*pb.KeyState)) {
	state := storedKey(tx, key)
	slot := pathing.Group(key) >= 0 && !tx.Charter.NamedKeys
	if slot {
		tx.Delete(storage.VacanciesBucket, vacancy(state.VacantFrom, key))
	}
	if state.Source != "" {
		tx.Delete(storage.SparesBucket, spareEntry(key, state))
	}
	change(state)
	tx.Put(storage.KeysBucket, string(key), state)
	if slot {
		tx.Put(storage.VacanciesBucket, vacancy(state.VacantFrom, key), &pb.Vacancy{})
	}
	if state.Source != "" && !tx.Charter.NamedKeys {
		tx.Put(storage.SparesBucket, spareEntry(key, state), &pb.Vacancy{})
	}
}

func vacancy(from int64, key cert.Key) string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(from))) + string(key)
}

func sparePrefix(source lots.Source) string {
	sum := sha256.Sum256(fmt.Append(nil, source.Era, " ", source.Name))
	return string(sum[:16])
}

// spareEntry orders a source's spare lots by number, so that heirs are spread over the ring.
func spareEntry(slot cert.Key, state *pb.KeyState) string {
	from := uint64(state.VacantFrom)
	if state.Spare {
		from = 0
	}
	entry := binary.BigEndian.AppendUint64([]byte(sparePrefix(lotOf(slot, state).Source)), from)
	return string(binary.BigEndian.AppendUint64(entry, bits.Reverse64(slot.Position())))
}
