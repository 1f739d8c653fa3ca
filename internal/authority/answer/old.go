package answer

import (
	"cmp"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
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
func tooOld(c serve.Caller) bool { return c.Version == "" || c.Head == nil }

// refuseOld returns the refusal. Secret is that of an invitation, or nil.
func (r *Responder) refuseOld(c serve.Caller, secret []byte) error {
	// Under a member's own name, or else its invitation's, since peer IDs cost nothing.
	logOnce := func(name string, p registry.Profile) {
		logged, _ := r.oldCallers.ContainsOrAdd(name, struct{}{})
		if !logged {
			log.Errorw("a node is too old for this authority, and is refused until it is upgraded",
				"peer", c.ID, "label", p.Label, "org", p.Org, "invitation", p.Invitation)
		}
	}
	err := r.server.UpdateInBatch(func(tx *storage.Tx) error {
		if registry.MarkTooOld(tx, c.ID) {
			profile := registry.ProfileOf(registry.StoredProfile(tx, c.ID))
			tx.After(func() { logOnce(string(c.ID), profile) })
			return nil
		}
		inv := registry.InvitationOf(tx, secret)
		if inv.Usable(time.Now()) && !registry.IsMember(tx, c.ID) {
			tx.After(func() { logOnce(string(inv.Invitation), inv.Profile) })
		}
		return nil
	})
	return cmp.Or(err, error(registry.Refusal(callpb.Refusal_CANNOT_FOLLOW)))
}
