package authority

import (
	"cmp"
	"crypto/rand"
	"math/big"
	"math/bits"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
)

// A member is a peer that has or once had a certificate.
type member struct {
	*cert.Certificate
	state *pb.MemberState
}

func (m *member) active() bool { return m != nil && !m.state.Left }

// member returns nil for a stranger.
func (a *Authority) member(tx store.Tx, id peer.ID) (*member, error) {
	var state pb.MemberState
	if !tx.Get(membersBucket, string(id), &state) {
		return nil, nil
	}
	crt, err := a.verifier.Certificate(state.Certificate)
	return &member{crt, &state}, err
}

// Members returns the latest certificate of everyone who has joined and not
// left, in key order. Clients, which have no key, come first.
func (a *Authority) Members() (certs []*cert.Certificate, err error) {
	err = a.store.View(func(tx store.Tx) error {
		for id := range tx.Around(membersBucket, "") {
			m, err := a.member(tx, peer.ID(id))
			if err != nil {
				return err
			}
			if m.active() {
				certs = append(certs, m.Certificate)
			}
		}
		return nil
	})
	slices.SortStableFunc(certs, func(a, b *cert.Certificate) int { return cmp.Compare(a.Key, b.Key) })
	return certs, err
}

// join admits the caller. For a member it changes nothing and uses nothing up,
// so that a caller who never saw the answer can simply ask again.
func (a *Authority) join(tx store.Tx, c caller, secret []byte) (*member, error) {
	var inv pb.InvitationState
	if !tx.Get(invitationsBucket, invitationID(secret), &inv) {
		return nil, refusal(pb.Refusal_UNKNOWN_INVITATION)
	}
	m, err := a.member(tx, c.id)
	switch {
	case err != nil:
		return nil, err
	case m.active():
		return a.renew(tx, m)
	case !time.Now().Before(time.UnixMilli(inv.Expires)):
		return nil, refusal(pb.Refusal_EXPIRED)
	case inv.UsesLeft == 0:
		return nil, refusal(pb.Refusal_USED_UP)
	}
	inv.UsesLeft--
	tx.Put(invitationsBucket, invitationID(secret), &inv)

	place := cert.Certificate{PublicKey: c.key, Key: cert.Key(inv.Key), Client: inv.Client, Vector: a.randomVector()}
	if m != nil {
		place.Vector = m.Vector
	}
	switch {
	case inv.Client:
		return a.certify(tx, place)
	case place.Key != "":
		if a.keyTaken(tx, place.Key, c.id) {
			return nil, refusal(pb.Refusal_KEY_TAKEN)
		}
	case m != nil && m.Key != "" && holder(tx, m.Key) == c.id:
		place.Key = m.Key
	default:
		place.Key = newSlot(tx)
	}
	tx.Put(keysBucket, string(place.Key), &pb.KeyState{Peer: []byte(c.id)})
	return a.certify(tx, place)
}

// renew certifies m again if half of its certificate's life has passed.
func (a *Authority) renew(tx store.Tx, m *member) (*member, error) {
	if time.Now().Before(m.HalfLife()) {
		return m, nil
	}
	return a.certify(tx, *m.Certificate)
}

func (a *Authority) certify(tx store.Tx, place cert.Certificate) (*member, error) {
	place.Issued = time.Now()
	place.Expires = place.Issued.Add(time.Duration(storedSettings(tx).CertificateLifetime) * time.Millisecond)
	crt, err := cert.SignCertificate(a.key, place)
	if err != nil {
		return nil, err
	}
	m := &member{crt, &pb.MemberState{Certificate: crt.Bytes()}}
	tx.Put(membersBucket, string(crt.Peer), m.state)
	return m, nil
}

func (a *Authority) leave(tx store.Tx, id peer.ID) error {
	m, err := a.member(tx, id)
	if err != nil || !m.active() {
		return err
	}
	m.state.Left = true
	tx.Put(membersBucket, string(id), m.state)
	tx.Delete(contactsBucket, contactKey(m.Certificate))
	return nil
}

// holder returns who was last given key, if anyone.
func holder(tx store.Tx, key cert.Key) peer.ID {
	var state pb.KeyState
	tx.Get(keysBucket, string(key), &state)
	return peer.ID(state.Peer)
}

// keyTaken reports whether a peer other than except holds key, or has left and
// could still show a live certificate for it.
func (a *Authority) keyTaken(tx store.Tx, key cert.Key, except peer.ID) bool {
	id := holder(tx, key)
	if id == "" || id == except {
		return false
	}
	m, err := a.member(tx, id)
	return err != nil || m != nil && (m.active() && m.Key == key || !m.Expired(time.Now()))
}

// newSlot returns a key that nobody has had. Join group i holds the numbers
// from 2^(i-1) to 2^i-1. Groups fill in order, so that the ring is even to
// within a factor of two, and each at random, so that nobody can time a join to
// land beside a victim.
func newSlot(tx store.Tx) cert.Key {
	var slots pb.Slots
	tx.Get(metaBucket, slotsKey, &slots)
	first := uint64(1) << bits.Len64(slots.Assigned) >> 1
	slots.Assigned++
	tx.Put(metaBucket, slotsKey, &slots)
	for {
		if key := cert.SlotKey(first + randomBelow(max(first, 1))); holder(tx, key) == "" {
			return key
		}
	}
}

func (a *Authority) randomVector() cert.Vector {
	digits := make([]byte, cert.VectorSize)
	for i := range digits {
		digits[i] = '0' + byte(randomBelow(uint64(a.charter.Alphabet)))
	}
	return cert.Vector(digits)
}

func randomBelow(n uint64) uint64 {
	v, _ := rand.Int(rand.Reader, new(big.Int).SetUint64(n)) // the system's reader does not fail
	return v.Uint64()
}

// A caller is a peer as libp2p has authenticated it.
type caller struct {
	id  peer.ID
	key crypto.PubKey
}
