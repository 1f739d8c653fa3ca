package authority

import (
	"bytes"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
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

// checkIn renews the caller, and notes what it runs and where it listens.
func (a *Authority) checkIn(tx *txn, c caller, request *callpb.CheckIn) (*member, error) {
	contact, err := tx.verifier.Contact(request.GetContact())
	if err != nil || contact.Peer != c.id {
		return nil, refusal(callpb.Refusal_NOT_MEMBER)
	}
	if err := a.recall(tx, contact.Certificate); err != nil {
		return nil, err
	}
	m, err := a.activeMember(tx, c.id)
	if err != nil {
		return nil, err
	}
	if m, err = a.renew(tx, m); err != nil {
		return nil, err
	}
	policy, err := a.recallPolicy(tx, request.GetPolicy())
	if err != nil {
		return nil, err
	}
	presence, old := c.presence(), new(pb.Presence)
	if presence.Fenced = request.GetFenced(); policy != nil {
		presence.Policy = policy.Number
	}
	tx.Get(presencesBucket, string(c.id), old)
	if presence.Seen = old.Seen; worthNoting(tx, old.Seen) || !proto.Equal(presence, old) {
		presence.Seen = time.Now().UnixMilli()
		tx.Put(presencesBucket, string(c.id), presence)
	}
	if contact.Addresses != nil && !m.Client {
		contact.Certificate = m.Certificate
		var old pb.ContactState
		if tx.Get(contactsBucket, contactKey(m.Certificate), &old); worthNoting(tx, old.Seen) || !bytes.Equal(old.Contact, contact.Bytes()) {
			tx.Put(contactsBucket, contactKey(m.Certificate), &pb.ContactState{Contact: contact.Bytes(), Seen: time.Now().UnixMilli()})
		}
	}
	return m, nil
}

// introducers draws 3k members other than self, which may be nil, at random, so that all of them are
// faulty only with probability f^3k.
func (a *Authority) introducers(tx *txn, self *cert.Certificate) [][]byte {
	want := 3 * tx.charter.K
	drawn := []string{""}
	if self != nil {
		drawn[0] = contactKey(self)
	}
	var fresh, stale [][]byte
	for draws := 0; len(fresh) < want && draws < 4*want; draws++ {
		for key := range tx.Around(contactsBucket, string(a.randomVector())) {
			var state pb.ContactState
			if slices.Contains(drawn, key) || !tx.Get(contactsBucket, key, &state) {
				continue
			}
			drawn = append(drawn, key)
			if time.Since(time.UnixMilli(state.Seen)) < 3*CheckInInterval {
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
