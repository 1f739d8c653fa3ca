package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// A Record is a peer that has or once had a certificate.
type Record struct {
	*cert.Certificate
	State *pb.MemberState
}

// Active reports whether m, which may be nil, has joined and not left.
func (m *Record) Active() bool { return m != nil && !m.State.Left }

// ended returns the time of issue up to which m's certificates have ended, or zero.
func (m *Record) ended() int64 {
	if m.State.Left && m.State.Ended == 0 { // edbd4f4 stored no time
		return m.Issued.UnixMilli()
	}
	return m.State.Ended
}

// RecordOf returns nil for a stranger.
func RecordOf(tx *storage.Tx, id peer.ID) (*Record, error) {
	var state pb.MemberState
	if !tx.Get(storage.MembersBucket, string(id), &state) {
		return nil, nil
	}
	crt, err := tx.Verifier.Certificate(state.Certificate)
	return &Record{crt, &state}, err
}

// ActiveMember refuses whoever is not one.
func ActiveMember(tx *storage.Tx, id peer.ID) (*Record, error) {
	m, err := RecordOf(tx, id)
	switch {
	case err != nil || m.Active():
		return m, err
	case m != nil && m.State.Revoked:
		return nil, Refusal(callpb.Refusal_REVOKED)
	}
	return nil, Refusal(callpb.Refusal_NOT_MEMBER)
}

// save stores m, and keeps its lot in step. Old may be nil.
func save(tx *storage.Tx, old, m *Record) {
	if old.holds(tx) {
		if old.Key != m.Key {
			changeKey(tx, old.Key, func(state *pb.KeyState) { state.Spare = true })
		} else { // which an earlier release may have written
			tx.Delete(storage.VacanciesBucket, vacancy(old.vacantFrom().UnixMilli(), old.Key))
		}
	}
	if m.holds(tx) {
		changeKey(tx, m.Key, func(state *pb.KeyState) {
			state.Spare = !m.Active()
			state.VacantFrom = max(m.vacantFrom().UnixMilli(), state.InheritedUntil)
		})
	}
	tx.Put(storage.MembersBucket, string(m.Peer), m.State)
}

// holds reports whether m, which may be nil, has a key that has not gone to another.
func (m *Record) holds(tx *storage.Tx) bool {
	return m != nil && m.Key != "" && Holder(tx, m.Key) == m.Peer
}

// Dismiss ends a membership, if there is one, and takes it off every list.
func Dismiss(tx *storage.Tx, old *Record, why EventKind) {
	if old == nil {
		return
	}
	m := &Record{old.Certificate, proto.CloneOf(old.State)}
	m.State.Left, m.State.Revoked = true, why == Revoked || old.State.Revoked
	if old.Active() || m.State.Revoked != old.State.Revoked {
		noteMember(tx, why, m.Peer)
	}
	if Recovering(tx) { // it may hold a later certificate than we know of
		m.State.KeysExpire = max(m.State.KeysExpire, StoredRecovery(tx).Until)
	}
	if old.Active() && why == Omitted && Recovering(tx) { // the register may have a later certificate than we do
		m.State.Ended = old.Issued.UnixMilli()
	} else if old.Active() {
		m.State.Ended = max(time.Now().UnixMilli(), old.Issued.UnixMilli())
	}
	save(tx, old, m)
	tx.Delete(storage.ContactsBucket, ContactKey(m.Certificate))
	RemoveRelay(tx, m.Key, m.Peer)
}

// IsMember counts clients too. It verifies nothing, and so takes next to no time.
func IsMember(tx *storage.Tx, id peer.ID) bool {
	var stored pb.MemberState
	return tx.Get(storage.MembersBucket, string(id), &stored) && !stored.Left
}

// Everyone returns all who have ever had a certificate.
func Everyone(tx *storage.Tx) (all []*Record, err error) {
	for id := range tx.Around(storage.MembersBucket, "") {
		m, err := RecordOf(tx, peer.ID(id))
		if err != nil {
			return nil, err
		}
		all = append(all, m)
	}
	return all, nil
}

// A Refusal is an answer to the caller, and no fault of the server's.
type Refusal callpb.Refusal

func (r Refusal) Error() string { return callpb.Refusal(r).String() }

// HoldKeyUntil keeps m's slot and its ending at least until a time, in Unix milliseconds.
func HoldKeyUntil(tx *storage.Tx, m *Record, until int64) {
	if m.State.KeysExpire < until {
		longer := &Record{m.Certificate, proto.CloneOf(m.State)}
		longer.State.KeysExpire = until
		save(tx, m, longer)
	}
}
