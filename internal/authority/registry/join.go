package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/lots"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// Join admits the caller. For a member it uses nothing up,
// so that a caller who never saw the answer can simply ask again. A client with a
// member's invitation is a newcomer. For the public invitation it returns a newcomer
// neither a member nor an error, and so it does for one who awaits the stewards' approval.
func Join(tx *storage.Tx, c Peer, secret []byte) (*Record, error) {
	var inv pb.InvitationState
	if !tx.Get(storage.InvitationsBucket, member.InvitationKey(secret), &inv) {
		return nil, Refusal(callpb.Refusal_UNKNOWN_INVITATION)
	}
	m, err := RecordOf(tx, c.ID)
	switch {
	case err != nil:
		return nil, err
	case m != nil && m.State.Revoked, tx.Charter.Revoked(c.ID), forgotten(tx, c.ID).Revoked:
		return nil, Refusal(callpb.Refusal_REVOKED)
	case m.Active() && (!m.Client || inv.Client):
		return rejoin(tx, m, InvitationOf(tx, secret))
	case awaits(tx, c.ID, inv.Client):
		return nil, nil
	case inv.Cancelled:
		return nil, Refusal(callpb.Refusal_CANCELLED)
	case !time.Now().Before(time.UnixMilli(inv.Expires)):
		return nil, Refusal(callpb.Refusal_EXPIRED)
	case held(tx, &inv):
		return nil, Refusal(callpb.Refusal_HELD)
	case inv.Public:
		return nil, nil
	case inv.UsesLeft == 0:
		return nil, Refusal(callpb.Refusal_USED_UP)
	}
	inv.UsesLeft--
	tx.Put(storage.InvitationsBucket, member.InvitationKey(secret), &inv)

	key := cert.Key(inv.Key)
	profile := ProfileBy(tx, c.ID, secret)
	var lot lots.Lot
	switch {
	case inv.Client:
		lot = lotAt(tx, c.ID, m, "")
	case key != "":
		if keyTaken(tx, key, c.ID) {
			return nil, Refusal(callpb.Refusal_KEY_TAKEN)
		}
		lot = lotAt(tx, c.ID, m, key)
	case tx.Charter.Locked():
		lot = lotAt(tx, c.ID, m, seatFor(tx, c.ID, m))
	default:
		lot = lotFor(tx, c.ID, invitationSource(member.InvitationID(profile.Invitation), inv.Org))
	}
	if tx.Charter.Locked() && (!approved(tx, m) || m.Key != lot.Slot) {
		return nil, nominate(tx, c, m, lot.Slot, profile)
	}
	Enrol(tx, c.ID, profile, c.Presence())
	return admit(tx, c, lot)
}

// rejoin answers a member that joins again.
func rejoin(tx *storage.Tx, m *Record, inv InvitationInfo) (*Record, error) {
	admits := inv.Usable(time.Now()) && !inv.Held && !inv.Public
	if err := reconcileOrg(tx, m.Peer, inv.Profile, admits); err != nil {
		return nil, err
	}
	m, err := renew(tx, m)
	if err == nil && admits && inv.Client == m.Client && Recovering(tx) { // it may have left, and been invited back
		attest(tx, m, time.Now().UnixMilli())
	}
	return m, err
}

// seatFor returns a peer's slot in a locked network, where the stewards see every draw. A former
// member, which may be nil, gets its own back if it is still its.
func seatFor(tx *storage.Tx, id peer.ID, former *Record) cert.Key {
	if seat := seatOf(tx, id, former); seat != "" && !keyTaken(tx, seat, id) {
		return seat
	}
	if former.holds(tx) {
		return former.Key
	}
	return freeSlot(tx)
}

// lotAt returns a lot that belongs to no source, with a given key or none. A former member, which
// may be nil, keeps its vector.
func lotAt(tx *storage.Tx, id peer.ID, former *Record, key cert.Key) lots.Lot {
	lot := lots.Lot{Slot: key, Vector: randomVector(tx), Holder: id}
	if former != nil {
		lot.Vector = former.Vector
	}
	if former != nil && former.Key == key {
		lot.Generation = former.Generation
	}
	return lot
}

// admit certifies the caller with a lot or, if that has no slot, as a client.
func admit(tx *storage.Tx, c Peer, lot lots.Lot) (*Record, error) {
	place := cert.Certificate{PublicKey: c.Key, Key: lot.Slot, Vector: lot.Vector, Generation: lot.Generation, Client: lot.Slot == ""}
	former, err := RecordOf(tx, c.ID)
	if err != nil {
		return nil, err
	}
	if former != nil {
		place.Approval = former.Approval
	}
	if err := assign(tx, lot); err != nil {
		return nil, err
	}
	return certify(tx, place)
}

// A Peer is a caller as libp2p has authenticated it, and what it says of its program.
type Peer struct {
	ID  peer.ID
	Key crypto.PubKey
	// Version is that of its program, by its own word.
	Version string
	// Head is that of its amendments.
	Head []byte
}

// Presence returns what is stored of the peer's word.
func (c Peer) Presence() *pb.Presence { return &pb.Presence{Version: c.Version, Head: c.Head} }
