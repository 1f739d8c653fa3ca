package records

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// The errors of a write wrap these.
var (
	ErrNotStored  = errors.New("no owner has stored the record")
	ErrNoRoom     = errors.New("the owners have no room for more of this member's records")
	ErrSuperseded = errors.New("the network holds a newer value")
)

// A Write takes a record to all its places. It is an [Errand].
type Write struct {
	codec  *Codec
	record Record
	alone  bool
	sent   bool
	visits [Places]visit
	newer  *pb.Record
}

// NewWrite returns the errand of putting r. Our own receipt counts only if we are
// alone in the network: otherwise we may be cut off.
func (c *Codec) NewWrite(r Record, alone bool) *Write {
	return &Write{codec: c, record: r, alone: alone}
}

// Next implements [Errand].
func (w *Write) Next() (queries []Query) {
	if w.sent {
		return nil
	}
	w.sent = true
	put := &pb.RecordsRequest{Body: &pb.RecordsRequest_Put{Put: w.codec.Pack([]Record{w.record})}}
	for p := range Places {
		queries = append(queries, w.codec.query(p, cert.Key(w.record.Key), put))
	}
	return queries
}

// Take implements [Errand].
func (w *Write) Take(p Place, from *cert.Certificate, raw []byte) {
	a := w.codec.open(w.record.Kind, cert.Key(w.record.Key), from, raw)
	// It takes a valid value that is newer to refuse ours, and not an owner's word.
	for _, r := range a.records {
		if w.codec.newer(r.Record, cmp.Or(w.newer, w.record.Record)) > 0 {
			w.newer = r.Record
		}
	}
	a.records = nil
	w.visits[p].answers = append(w.visits[p].answers, a)
}

// End implements [Errand].
func (w *Write) End(p Place, o Outcome) { w.visits[p].Outcome = o }

// Newer returns the newest value that has been shown to supersede the record, or nil.
func (w *Write) Newer() *pb.Record { return w.newer }

// A Tally counts the true owners of a record and what they say, each once for all places.
type Tally struct {
	Owners int
	// Holders have given a receipt, and Full counts those who have no room.
	Holders []peer.ID
	Full    int
}

// Whole reports whether every owner has given its receipt.
func (t Tally) Whole() bool { return len(t.Holders) >= t.Owners }

// Tally returns what the owners have said. Those that the roster lists as owners are counted too,
// although no query may have found them.
func (w *Write) Tally(listed []*cert.Certificate) Tally {
	self := w.codec.member.Self().Peer
	owners, held, full := map[peer.ID]bool{}, map[peer.ID]bool{}, map[peer.ID]bool{}
	for _, m := range listed {
		owners[m.Peer] = true
	}
	for _, v := range w.visits {
		for _, m := range v.Owners {
			owners[m.Peer] = true
		}
		for _, a := range v.answers {
			if a.from != nil && v.owns(a) {
				held[a.from.Peer] = held[a.from.Peer] || len(a.Held) == 1 && a.Held[0]
				full[a.from.Peer] = full[a.from.Peer] || a.Full
			}
		}
	}
	if !w.alone {
		delete(owners, self)
	}
	t := Tally{Owners: len(owners)}
	for id := range owners {
		if held[id] {
			t.Holders = append(t.Holders, id)
		} else if full[id] {
			t.Full++
		}
	}
	return t
}

// Err is nil once a true owner has given its receipt. More cannot be asked, or those
// who withhold theirs could fail a write. [Write.Tally] tells how much that is worth.
func (w *Write) Err() error {
	if w.newer != nil {
		return fmt.Errorf("%w: get it, and put one that supersedes it", ErrSuperseded)
	}
	if len(w.Tally(nil).Holders) > 0 {
		return nil
	}
	var cause error
	var noRoom bool
	for p := range Places {
		v := &w.visits[p]
		cause = cmp.Or(cause, v.Err)
		noRoom = noRoom || 2*v.count(func(a answer) bool { return a.Full }) > len(v.Owners)
	}
	switch {
	case noRoom:
		return fmt.Errorf("%w: %w", ErrNotStored, ErrNoRoom)
	case cause != nil:
		return fmt.Errorf("%w: %w", ErrNotStored, cause)
	}
	return fmt.Errorf("%w: its owners are silent, have no room or disagree with this machine's clock; try again", ErrNotStored)
}
