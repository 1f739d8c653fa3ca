package authority

import (
	"bytes"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// seenSlack is how old the time of a member's last check-in may be in etcd, so that only every
// second one that brings no news is a write.
const seenSlack = 14 * time.Minute

func worthNoting(tx *txn, seen int64) bool {
	return !tx.replicated() || time.Since(time.UnixMilli(seen)) > seenSlack
}

// contactKey orders contacts by vector. That is random and ours, so no member
// can raise its chance of being drawn.
func contactKey(c *cert.Certificate) string { return string(c.Vector) + string(c.Peer) }

// checkIn renews the caller, and returns its contact with the certificate that it now has.
func checkIn(tx *txn, id peer.ID, rawContact []byte) (cert.Contact, error) {
	contact, err := tx.verifier.Contact(rawContact)
	if err != nil || contact.Peer != id {
		return cert.Contact{}, refusal(callpb.Refusal_NOT_MEMBER)
	}
	if err := recall(tx, contact.Certificate); err != nil {
		return cert.Contact{}, err
	}
	m, err := activeMember(tx, id)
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

// notePresence stores what a member that has checked in runs, and where it listens.
func notePresence(tx *txn, contact cert.Contact, presence *pb.Presence) {
	var last pb.Presence
	tx.Get(presencesBucket, string(contact.Peer), &last)
	presence.Seen = last.Seen
	if worthNoting(tx, last.Seen) || !proto.Equal(presence, &last) {
		presence.Seen = time.Now().UnixMilli()
		tx.Put(presencesBucket, string(contact.Peer), presence)
	}
	if contact.Addresses == nil || contact.Client {
		return
	}
	var old pb.ContactState
	key := contactKey(contact.Certificate)
	tx.Get(contactsBucket, key, &old)
	if worthNoting(tx, old.Seen) || !bytes.Equal(old.Contact, contact.Bytes()) {
		tx.Put(contactsBucket, key, &pb.ContactState{Contact: contact.Bytes(), Seen: time.Now().UnixMilli()})
	}
}

// introducers draws 3k members other than self, which may be nil, at random, so that all of them are
// faulty only with probability f^3k.
func introducers(tx *txn, self *cert.Certificate) [][]byte {
	want := 3 * tx.charter.K
	drawn := []string{""}
	if self != nil {
		drawn[0] = contactKey(self)
	}
	var fresh, stale [][]byte
	for draws := 0; len(fresh) < want && draws < 4*want; draws++ {
		for key := range tx.Around(contactsBucket, string(randomVector(tx))) {
			var state pb.ContactState
			if slices.Contains(drawn, key) || !tx.Get(contactsBucket, key, &state) {
				continue
			}
			drawn = append(drawn, key)
			if time.Since(time.UnixMilli(state.Seen)) < 3*client.CheckInInterval {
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
