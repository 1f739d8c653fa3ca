package authority

import (
	"cmp"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// This file refuses nodes that are too old. Those of edbd4f4 have no words for the refusal, and tell
// their user to have the operator read the log, so the log says what to do. A stranger who holds
// no invitation leaves no trace, there or in the store.

// maxOldCallers is how many members and invitations are remembered as having been logged.
const maxOldCallers = 16 << 10

func newOldCallers() *lru.Cache[string, struct{}] {
	logged, _ := lru.New[string, struct{}](maxOldCallers) // fails only for a size below 1
	return logged
}

// tooOld reports whether the caller's program leaves out what all that we serve send.
func tooOld(c caller) bool { return c.version == "" || c.head == nil }

// refuseOld returns the refusal. Secret is that of an invitation, or nil.
func (r *responder) refuseOld(c caller, secret []byte) error {
	// Under a member's own name, or else its invitation's, since peer IDs cost nothing.
	logOnce := func(name string, p Profile) {
		logged, _ := r.oldCallers.ContainsOrAdd(name, struct{}{})
		if !logged {
			log.Errorw("a node is too old for this authority, and is refused until it is upgraded",
				"peer", c.id, "label", p.Label, "org", p.Org, "invitation", p.Invitation)
		}
	}
	err := r.server.updateInBatch(func(tx *txn) error {
		if markTooOld(tx, c.id) {
			profile := profileOf(storedProfile(tx, c.id))
			tx.after(func() { logOnce(string(c.id), profile) })
		} else if inv := invitationOf(tx, secret); inv.Usable(time.Now()) && !isMember(tx, c.id) {
			tx.after(func() { logOnce(string(inv.Invitation), inv.Profile) })
		}
		return nil
	})
	return cmp.Or(err, error(refusal(callpb.Refusal_CANNOT_FOLLOW)))
}

// markTooOld notes that a member's program is too old, until it next checks in, and reports
// whether that is news. It writes nothing for a peer that is no member.
func markTooOld(tx *txn, id peer.ID) bool {
	var presence pb.Presence
	tx.Get(presencesBucket, string(id), &presence)
	if presence.TooOld || !isMember(tx, id) {
		return false
	}
	presence.TooOld = true
	tx.Put(presencesBucket, string(id), &presence)
	return true
}

// isMember counts clients too. It verifies nothing, and so takes next to no time.
func isMember(tx *txn, id peer.ID) bool {
	var stored pb.MemberState
	return tx.Get(membersBucket, string(id), &stored) && !stored.Left
}

// invitationOf returns one that is not usable for a secret that the authority does not know.
func invitationOf(tx *txn, secret []byte) InvitationInfo {
	return infoOf(tx, client.InvitationKey(secret), storedInvitation(tx, secret))
}
