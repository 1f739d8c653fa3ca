package registry

import (
	"bytes"
	"slices"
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

// Introducers draws 3k members other than self, which may be nil, at random, so that all of them are
// faulty only with probability f^3k.
func Introducers(tx *storage.Tx, self *cert.Certificate) [][]byte {
	want := 3 * tx.Charter.K
	drawn := []string{""}
	if self != nil {
		drawn[0] = ContactKey(self)
	}
	var fresh, stale [][]byte
	for draws := 0; len(fresh) < want && draws < 4*want; draws++ {
		for key := range tx.Around(storage.ContactsBucket, string(randomVector(tx))) {
			var state pb.ContactState
			if slices.Contains(drawn, key) || !tx.Get(storage.ContactsBucket, key, &state) {
				continue
			}
			drawn = append(drawn, key)
			if time.Since(time.UnixMilli(state.Seen)) < 3*member.CheckInInterval {
				fresh = append(fresh, state.Contact)
			} else {
				stale = append(stale, state.Contact)
			}
			break
		}
		if len(drawn) <= draws+1 {
			break // there are no more
		}
	}
	return append(fresh, stale[:min(len(stale), want-len(fresh))]...)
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
