package registry

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
)

// Departures returns an event, [Revoked] or [Left], for each former member. Unlike
// [Events] it has those that went before there was a log, whose time is zero.
func Departures(tx *storage.Tx) (events []Event) {
	for id := range tx.Around(storage.MembersBucket, "") {
		var state pb.MemberState
		tx.Get(storage.MembersBucket, id, &state)
		if !state.Left {
			continue
		}
		e := Event{Time: storage.TimeOf(state.Ended), Kind: Left, Peer: peer.ID(id), Profile: ProfileOf(StoredProfile(tx, peer.ID(id)))}
		if state.Revoked {
			e.Kind = Revoked
		}
		events = append(events, e)
	}
	return events
}

// An EventKind says what has happened. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	Invited   EventKind = "invited"
	Cancelled EventKind = "cancelled"
	// Confirmed is for an invitation that a restore had held.
	Confirmed EventKind = "confirmed"
	Admitted  EventKind = "admitted"
	Labelled  EventKind = "labelled"
	Left      EventKind = "left"
	Revoked   EventKind = "revoked"
	// Lapsed is for a member that stayed away until its place went to another.
	Lapsed EventKind = "lapsed"
	// Restored marks where the log has lost what followed a backup.
	Restored EventKind = "restored"
	// Recalled is for a member that joined after that backup, and has been taken back.
	Recalled    EventKind = "recalled"
	MadePrivate EventKind = "made private"
	MadePublic  EventKind = "made public"
	// Nominated is for a newcomer that awaits the stewards' approval, and Declined for the end of that.
	Nominated EventKind = "nominated"
	Declined  EventKind = "declined"
	Amended   EventKind = "amended"
	// Omitted is for a member that an amendment's register lacks.
	Omitted EventKind = "omitted"
)

// An Event is a line of the authority's log. It is written in the transaction that it
// tells of, and never changed or removed.
type Event struct {
	Time time.Time
	Kind EventKind
	// Peer is empty unless the event is about a member.
	Peer peer.ID
	// Profile is the member's or the invitation's, as it was then.
	Profile
}

// Events returns the last so many events, or with zero all of them, the oldest first.
func Events(tx *storage.Tx, last int) (events []Event) {
	for key := range tx.Before(storage.EventsBucket, "") {
		var e pb.Event
		tx.Get(storage.EventsBucket, key, &e)
		events = append(events, Event{time.UnixMilli(e.Time), EventKind(e.Kind), peer.ID(e.Peer), ProfileOf(e.Profile)})
		if len(events) == last {
			break
		}
	}
	slices.Reverse(events)
	return events
}

// Note adds an event to the log. The peer may be empty, and the profile nil.
func Note(tx *storage.Tx, kind EventKind, id peer.ID, p *pb.Profile) {
	var number uint64
	for last := range tx.Before(storage.EventsBucket, "") {
		number = binary.BigEndian.Uint64([]byte(last)) + 1
		break
	}
	event := &pb.Event{Time: time.Now().UnixMilli(), Kind: string(kind), Peer: []byte(id), Profile: p}
	tx.Put(storage.EventsBucket, string(binary.BigEndian.AppendUint64(nil, number)), event)
}

func noteMember(tx *storage.Tx, kind EventKind, id peer.ID) {
	Note(tx, kind, id, StoredProfile(tx, id))
}

// RevokedSince returns the peers that the log has as revoked after a mark, and the mark for the next
// call. With the empty mark it goes back for one lifetime of certificates.
func RevokedSince(tx *storage.Tx, mark string) (revoked []peer.ID, next string) {
	horizon := time.Now().Add(-storage.Lifetime(tx)).UnixMilli()
	next = mark
	for key := range tx.Before(storage.EventsBucket, "") {
		var e pb.Event
		tx.Get(storage.EventsBucket, key, &e)
		next = max(next, key)
		if key <= mark || mark == "" && e.Time < horizon {
			break
		}
		if EventKind(e.Kind) == Revoked {
			revoked = append(revoked, peer.ID(e.Peer))
		}
	}
	return revoked, next
}
