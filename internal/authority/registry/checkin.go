package registry

import (
	"bytes"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// SeenSlack is how old the time of a member's last check-in may be in etcd, so that only every
// second one that brings no news is a write.
const SeenSlack = 14 * time.Minute

func worthNoting(tx *storage.Tx, seen int64) bool {
	return !tx.Replicated() || time.Since(time.UnixMilli(seen)) > SeenSlack
}

// ContactKey orders contacts by vector. That is random and ours, so no member
// can raise its chance of being drawn.
func ContactKey(c *cert.Certificate) string { return string(c.Vector) + string(c.Peer) }

// CheckIn renews the caller, and returns its contact with the certificate that it now has.
func CheckIn(tx *storage.Tx, id peer.ID, rawContact []byte) (cert.Contact, error) {
	contact, err := tx.Verifier.Contact(rawContact)
	if err != nil || contact.Peer != id {
		return cert.Contact{}, Refusal(callpb.Refusal_NOT_MEMBER)
	}
	if err := recall(tx, contact.Certificate); err != nil {
		return cert.Contact{}, err
	}
	m, err := ActiveMember(tx, id)
	if err != nil {
		return cert.Contact{}, err
	}
	m, err = renew(tx, m)
	if err != nil {
		return cert.Contact{}, err
	}
	contact.Certificate = m.Certificate
	return contact, nil
}

// NotePresence stores what a member that has checked in runs, and where it listens.
func NotePresence(tx *storage.Tx, contact cert.Contact, presence *pb.Presence) {
	var last pb.Presence
	tx.Get(storage.PresencesBucket, string(contact.Peer), &last)
	presence.Seen = last.Seen
	if worthNoting(tx, last.Seen) || !proto.Equal(presence, &last) {
		presence.Seen = time.Now().UnixMilli()
		tx.Put(storage.PresencesBucket, string(contact.Peer), presence)
	}
	if contact.Addresses == nil || contact.Client {
		return
	}
	var old pb.ContactState
	key := ContactKey(contact.Certificate)
	tx.Get(storage.ContactsBucket, key, &old)
	if worthNoting(tx, old.Seen) || !bytes.Equal(old.Contact, contact.Bytes()) {
		tx.Put(storage.ContactsBucket, key, &pb.ContactState{Contact: contact.Bytes(), Seen: time.Now().UnixMilli()})
	}
}

const (
	// Lately is how long a member that reaches the authority may go without a noted check-in.
	Lately = SeenSlack + member.CheckInInterval + time.Minute
	// maxIntroducerBytes leaves half of a response for the rest of a grant.
	maxIntroducerBytes = 512 << 10
)

// Introducers draws members other than self, which may be nil, at random among all whose certificates
// are live. So the first 3k that answer are all faulty only with probability f^3k.
//
// One that has not checked in lately may have stopped, or attackers may be keeping it from us. It
// keeps its place in the draw, which goes on until it has 3k that have checked in, or 12k in all.
func Introducers(tx *storage.Tx, self *cert.Certificate) (contacts [][]byte) {
	want := 3 * tx.Charter.K
	drawn := map[string]bool{}
	if self != nil {
		drawn[ContactKey(self)] = true
	}
	heard, size := 0, 0
	for heard < want && len(contacts) < 4*want && len(drawn) < 16*want {
		key, state := drawContact(tx, drawn)
		if state == nil {
			break
		}
		drawn[key] = true
		if time.Since(time.UnixMilli(state.Seen)) < Lately {
			heard++
		} else if Expired(tx, peer.ID(key[cert.VectorSize:])) {
			continue
		}
		size += len(state.Contact)
		if size > maxIntroducerBytes {
			break
		}
		contacts = append(contacts, state.Contact)
	}
	return contacts
}

// drawContact returns nil if all have been drawn.
func drawContact(tx *storage.Tx, drawn map[string]bool) (key string, state *pb.ContactState) {
	state = new(pb.ContactState)
	for key := range tx.Around(storage.ContactsBucket, string(randomVector(tx))) {
		if !drawn[key] && tx.Get(storage.ContactsBucket, key, state) {
			return key, state
		}
	}
	return "", nil
}

// Expired reports whether all of a peer's certificates and identity keys have. It verifies nothing.
func Expired(tx *storage.Tx, id peer.ID) bool {
	var stored pb.MemberState
	tx.Get(storage.MembersBucket, string(id), &stored)
	return time.Now().UnixMilli() > stored.KeysExpire
}

// MarkTooOld notes that a member's program is too old, until it next checks in, and reports
// whether that is news. It writes nothing for a peer that is no member.
func MarkTooOld(tx *storage.Tx, id peer.ID) bool {
	var presence pb.Presence
	tx.Get(storage.PresencesBucket, string(id), &presence)
	if presence.TooOld || !IsMember(tx, id) {
		return false
	}
	presence.TooOld = true
	tx.Put(storage.PresencesBucket, string(id), &presence)
	return true
}
