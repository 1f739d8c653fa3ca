package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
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
	switch {
	case inv.Client:
	case key != "":
		if keyTaken(tx, key, c.ID) {
			return nil, Refusal(callpb.Refusal_KEY_TAKEN)
		}
	default:
		key = slotFor(tx, c.ID, m)
	}
	profile := ProfileBy(tx, c.ID, secret)
	if tx.Charter.Locked() && (!approved(tx, m) || m.Key != key) {
		return nil, nominate(tx, c, m, key, profile)
	}
	Enrol(tx, c.ID, profile, c.Presence())
	return admit(tx, c, key)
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

// slotFor gives a former member, which may be nil, its slot back if it is still its.
func slotFor(tx *storage.Tx, id peer.ID, former *Record) cert.Key {
	if seat := seatOf(tx, id, former); tx.Charter.Locked() && seat != "" && !keyTaken(tx, seat, id) {
		return seat
	}
	if former != nil && former.Key != "" && Holder(tx, former.Key) == former.Peer {
		return former.Key
	}
	return freeSlot(tx)
}

// admit certifies the caller with a key or, if that is empty, as a client.
func admit(tx *storage.Tx, c Peer, key cert.Key) (*Record, error) {
	place := cert.Certificate{PublicKey: c.Key, Key: key, Client: key == "", Vector: randomVector(tx)}
	former, err := RecordOf(tx, c.ID)
	if err != nil {
		return nil, err
	}
	if former != nil {
		place.Vector, place.Approval = former.Vector, former.Approval
	}
	if err := assign(tx, key, c.ID); err != nil {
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
