package registry

import (
	"crypto/rand"
	"encoding/binary"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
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

func (m *Record) vacancy() string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(m.vacantFrom().UnixMilli()))) + string(m.Key)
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
	named := tx.Charter.NamedKeys && m.Active() && m.Key == key
	return named || time.Now().Before(m.vacantFrom()) || approved(tx, m)
}

// freeSlot returns a key that may be given out: a vacated one if there is one,
// and otherwise one that nobody has had.
//
// Join group i holds the numbers from 2^(i-1) to 2^i-1. Groups fill in order, so
// that the ring is even to within a factor of two, and each at random, so that
// nobody can time a join to land beside a victim.
func freeSlot(tx *storage.Tx) cert.Key {
	if Recovering(tx) && !tx.Charter.Locked() { // where the stewards' logs know what the backup does not
		// Any slot may have been given out since the backup, but none so far out.
		return cert.SlotKey(1<<63 | randomBelow(1<<63))
	}
	held := heldKeys(tx)
	for vacancy := range tx.Around(storage.VacanciesBucket, "") {
		if from := int64(binary.BigEndian.Uint64([]byte(vacancy))); from > time.Now().UnixMilli() {
			break
		}
		key := cert.Key(vacancy[8:])
		if last, _ := RecordOf(tx, Holder(tx, key)); held[key] == "" && !approved(tx, last) {
			return key
		}
	}
	var slots pb.Slots
	tx.Get(storage.MetaBucket, storage.SlotsKey, &slots)
	for key := range held {
		if Holder(tx, key) == "" {
			countSlot(&slots, key)
		}
	}
	size := func(group int) uint64 { return max(1, uint64(1)<<group>>1) }
	group := 0
	for group < len(slots.Assigned) && slots.Assigned[group] >= size(group) {
		group++
	}
	for {
		key := cert.SlotKey(uint64(1)<<group>>1 + randomBelow(size(group)))
		if Holder(tx, key) == "" && held[key] == "" {
			return key
		}
	}
}

// assign makes id the holder of key, if that is not empty, in place of any other.
func assign(tx *storage.Tx, key cert.Key, id peer.ID) error {
	previous := Holder(tx, key)
	if key == "" || previous == id {
		return nil
	}
	tx.Put(storage.KeysBucket, string(key), &pb.KeyState{Peer: []byte(id)})
	if previous != "" {
		m, err := RecordOf(tx, previous)
		if m != nil && m.Key == key {
			Dismiss(tx, m, Lapsed)
		}
		return err
	}
	if pathing.Group(key) >= 0 && !tx.Charter.NamedKeys {
		var slots pb.Slots
		tx.Get(storage.MetaBucket, storage.SlotsKey, &slots)
		countSlot(&slots, key)
		tx.Put(storage.MetaBucket, storage.SlotsKey, &slots)
	}
	return nil
}

// countSlot needs the key of a slot.
func countSlot(slots *pb.Slots, key cert.Key) {
	group := pathing.Group(key)
	slots.Assigned = append(slots.Assigned, make([]uint64, max(0, group+1-len(slots.Assigned)))...)
	slots.Assigned[group]++
}

// randomBelow has a bias of n in 2^64.
func randomBelow(n uint64) uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.BigEndian.Uint64(b[:]) % n
}
