package authority

import (
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// A member is a peer that has or once had a certificate.
type member struct {
	*cert.Certificate
	state *pb.MemberState
}

func (m *member) active() bool { return m != nil && !m.state.Left }

// ended returns the time of issue up to which m's certificates have ended, or zero.
func (m *member) ended() int64 {
	if m.state.Left && m.state.Ended == 0 { // edbd4f4 stored no time
		return m.Issued.UnixMilli()
	}
	return m.state.Ended
}

// recordOf returns nil for a stranger.
func recordOf(tx *txn, id peer.ID) (*member, error) {
	var state pb.MemberState
	if !tx.Get(membersBucket, string(id), &state) {
		return nil, nil
	}
	crt, err := tx.verifier.Certificate(state.Certificate)
	return &member{crt, &state}, err
}

// activeMember refuses whoever is not one.
func activeMember(tx *txn, id peer.ID) (*member, error) {
	switch m, err := recordOf(tx, id); {
	case err != nil || m.active():
		return m, err
	case m != nil && m.state.Revoked:
		return nil, refusal(callpb.Refusal_REVOKED)
	}
	return nil, refusal(callpb.Refusal_NOT_MEMBER)
}

// join admits the caller. For a member it uses nothing up,
// so that a caller who never saw the answer can simply ask again. A client with a
// member's invitation is a newcomer. For the public invitation it returns a newcomer
// neither a member nor an error, and so it does for one who awaits the stewards' approval.
func join(tx *txn, c claimant, secret []byte) (*member, error) {
	var inv pb.InvitationState
	if !tx.Get(invitationsBucket, client.InvitationKey(secret), &inv) {
		return nil, refusal(callpb.Refusal_UNKNOWN_INVITATION)
	}
	m, err := recordOf(tx, c.id)
	switch {
	case err != nil:
		return nil, err
	case m != nil && m.state.Revoked, tx.charter.Revoked(c.id), forgotten(tx, c.id).Revoked:
		return nil, refusal(callpb.Refusal_REVOKED)
	case m.active() && (!m.Client || inv.Client):
		return rejoin(tx, m, invitationOf(tx, secret))
	case awaits(tx, c.id, inv.Client):
		return nil, nil
	case inv.Cancelled:
		return nil, refusal(callpb.Refusal_CANCELLED)
	case !time.Now().Before(time.UnixMilli(inv.Expires)):
		return nil, refusal(callpb.Refusal_EXPIRED)
	case held(tx, &inv):
		return nil, refusal(callpb.Refusal_HELD)
	case inv.Public:
		return nil, nil
	case inv.UsesLeft == 0:
		return nil, refusal(callpb.Refusal_USED_UP)
	}
	inv.UsesLeft--
	tx.Put(invitationsBucket, client.InvitationKey(secret), &inv)

	key := cert.Key(inv.Key)
	switch {
	case inv.Client:
	case key != "":
		if keyTaken(tx, key, c.id) {
			return nil, refusal(callpb.Refusal_KEY_TAKEN)
		}
	default:
		key = slotFor(tx, c.id, m)
	}
	profile := profileBy(tx, c.id, secret)
	if tx.charter.Locked() && (!approved(tx, m) || m.Key != key) {
		return nil, nominate(tx, c, m, key, profile)
	}
	enrol(tx, c.id, profile, c.presence())
	return admit(tx, c, key)
}

// rejoin answers a member that joins again.
func rejoin(tx *txn, m *member, inv InvitationInfo) (*member, error) {
	admits := inv.Usable(time.Now()) && !inv.Held && !inv.Public
	if err := reconcileOrg(tx, m.Peer, inv.Profile, admits); err != nil {
		return nil, err
	}
	m, err := renew(tx, m)
	if err == nil && admits && inv.Client == m.Client && recovering(tx) { // it may have left, and been invited back
		attest(tx, m, time.Now().UnixMilli())
	}
	return m, err
}

// slotFor gives a former member, which may be nil, its slot back if it is still its.
func slotFor(tx *txn, id peer.ID, former *member) cert.Key {
	if seat := seatOf(tx, id, former); tx.charter.Locked() && seat != "" && !keyTaken(tx, seat, id) {
		return seat
	}
	if former != nil && former.Key != "" && holder(tx, former.Key) == former.Peer {
		return former.Key
	}
	return freeSlot(tx)
}

// admit certifies the caller with a key or, if that is empty, as a client.
func admit(tx *txn, c claimant, key cert.Key) (*member, error) {
	place := cert.Certificate{PublicKey: c.key, Key: key, Client: key == "", Vector: randomVector(tx)}
	if former, err := recordOf(tx, c.id); err != nil {
		return nil, err
	} else if former != nil {
		place.Vector, place.Approval = former.Vector, former.Approval
	}
	if err := assign(tx, key, c.id); err != nil {
		return nil, err
	}
	return certify(tx, place)
}

// renew certifies m again if that is due, or the lifetime has changed, or an earlier
// authority has signed its certificate.
func renew(tx *txn, m *member) (*member, error) {
	// Members take a certificate in place of another only if it was issued later.
	changed := m.Expires.Sub(m.Issued) != lifetime(tx) && time.Since(m.Issued) >= time.Millisecond
	if time.Now().Before(m.RenewalDue()) && !changed && m.Issuer() == tx.charter.Authority() {
		return m, nil
	}
	return extend(tx, m.Certificate, m.attested())
}

// extend certifies a place again, whose holder is known to have been a member at a time.
func extend(tx *txn, old *cert.Certificate, attested int64) (*member, error) {
	m, err := certify(tx, *old)
	if err == nil && recovering(tx) {
		attest(tx, m, attested)
	}
	return m, err
}

func certify(tx *txn, place cert.Certificate) (*member, error) {
	var former pb.MemberState
	if id, err := peer.IDFromPublicKey(place.PublicKey); err == nil {
		tx.Get(membersBucket, string(id), &former)
	}
	// One that comes straight back must not get a certificate that its leaving has ended.
	place.Issued = time.UnixMilli(max(time.Now().UnixMilli(), former.Ended+1))
	place.Expires = place.Issued.Add(lifetime(tx))
	if tx.key == nil {
		return nil, errNoKey
	}
	crt, err := cert.SignCertificate(tx.key, place)
	if err == nil && len(tx.charter.Amendments()) > 0 {
		crt, err = tx.verifier.Certificate(crt.Bytes())
	}
	if err != nil {
		return nil, err
	}
	return record(tx, crt)
}

// record makes crt the certificate of an active member.
func record(tx *txn, crt *cert.Certificate) (*member, error) {
	old, err := recordOf(tx, crt.Peer)
	if err != nil {
		return nil, err
	}
	m := &member{crt, &pb.MemberState{Certificate: crt.Bytes(), KeysExpire: lastEpoch(tx.charter, crt.Expires).End(tx.charter.Epoch).UnixMilli()}}
	if old != nil {
		m.state.KeysExpire, m.state.Ended = max(m.state.KeysExpire, old.state.KeysExpire), old.ended()
	} else if lost := forgotten(tx, crt.Peer); lost.Left {
		m.state.KeysExpire, m.state.Ended = max(m.state.KeysExpire, lost.KeysExpire), lost.Ended
		tx.Delete(forgottenBucket, string(crt.Peer))
	}
	save(tx, old, m)
	return m, nil
}

// save stores m, and keeps the index of vacancies in step. Old may be nil.
func save(tx *txn, old, m *member) {
	if old != nil {
		tx.Delete(vacanciesBucket, old.vacancy())
	}
	if pathing.Group(m.Key) >= 0 && !tx.charter.NamedKeys && holder(tx, m.Key) == m.Peer {
		tx.Put(vacanciesBucket, m.vacancy(), &pb.Vacancy{})
	}
	tx.Put(membersBucket, string(m.Peer), m.state)
}

// dismiss ends a membership, if there is one, and takes it off every list.
func dismiss(tx *txn, old *member, why EventKind) {
	if old == nil {
		return
	}
	m := &member{old.Certificate, proto.CloneOf(old.state)}
	m.state.Left, m.state.Revoked = true, why == Revoked || old.state.Revoked
	if old.active() || m.state.Revoked != old.state.Revoked {
		noteMember(tx, why, m.Peer)
	}
	if recovering(tx) { // it may hold a later certificate than we know of
		m.state.KeysExpire = max(m.state.KeysExpire, storedRecovery(tx).Until)
	}
	if old.active() && why == Omitted && recovering(tx) { // the register may have a later certificate than we do
		m.state.Ended = old.Issued.UnixMilli()
	} else if old.active() {
		m.state.Ended = max(time.Now().UnixMilli(), old.Issued.UnixMilli())
	}
	save(tx, old, m)
	tx.Delete(contactsBucket, contactKey(m.Certificate))
	removeRelay(tx, m.Key, m.Peer)
}

func randomVector(tx *txn) cert.Vector {
	digits := make([]byte, cert.VectorSize)
	for i := range digits {
		digits[i] = '0' + byte(randomBelow(uint64(tx.charter.Alphabet)))
	}
	return cert.Vector(digits)
}

// A claimant is a caller as libp2p has authenticated it, and what it says of its program.
type claimant struct {
	id  peer.ID
	key crypto.PubKey
	// version is that of its program, by its own word.
	version string
	// head is that of its amendments.
	head []byte
}

// presence returns what is stored of the peer's word.
func (c claimant) presence() *pb.Presence { return &pb.Presence{Version: c.version, Head: c.head} }

// A caller is a peer, and the connection that its call has come by.
type caller struct {
	claimant
	addr ma.Multiaddr
	conn network.Conn
}

func callerOf(s network.Stream) caller {
	conn := s.Conn()
	return caller{claimant: claimant{id: conn.RemotePeer(), key: conn.RemotePublicKey()}, addr: conn.RemoteMultiaddr(), conn: conn}
}
