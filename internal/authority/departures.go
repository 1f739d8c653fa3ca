package authority

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
)

// Departures returns an event, [Revoked] or [Left], for each former member. Unlike
// [Authority.Events] it has those that went before there was a log, whose time is zero.
func doDepartures(tx *txn) (events []Event) {
	for id := range tx.Around(membersBucket, "") {
		var state pb.MemberState
		tx.Get(membersBucket, id, &state)
		if !state.Left {
			continue
		}
		e := Event{Time: timeOf(state.Ended), Kind: Left, Peer: peer.ID(id), Profile: profileOf(storedProfile(tx, peer.ID(id)))}
		if state.Revoked {
			e.Kind = Revoked
		}
		events = append(events, e)
	}
	return events
}
