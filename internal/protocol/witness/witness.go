// Package witness is what an anonymous reader decides about one query for records: which
// answers are an owner's word, and how many last relays to ask. It has no I/O or clock:
// package anon drives it on a node, and the simulator drives the same code.
//
// A last relay cannot forge an answer, but it can leave out those of the honest owners. So
// the more owners are missing, the more relays must have failed to bring them.
package witness

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// To hide h honest owners of a place, its first relays and min(2h, 6) further ones must all be
// faulty. The three places may share their first relays, and never the others. With k = 6
// that hides a record from 6.5 reads in 100,000 if half of the members are faulty.
const (
	// First is how many relays are asked at once.
	First = 2
	// perMissing more are asked for each owner that is missing, up to maxHeard in all.
	perMissing = 2
	maxHeard   = 8
	// MaxAsked also counts the relays that bring nothing.
	MaxAsked = 12
)

var (
	errNoProof = errors.New("a last relay has brought no answer that an owner has signed for this query: " +
		"it is faulty or crowded, the owners are down, or it or they need an upgrade")
	errTooFew = errors.New("some owners have not been heard, and too few last relays have tried")
)

// A Reader is what the reader knows by itself.
type Reader struct {
	K     int
	Table *core.Table
	// Listed returns the count members around a key on the roster, which may be empty.
	Listed func(key cert.Key, count int) []*cert.Certificate
	// Quiet reports whether the roster has a member as one that may have stopped.
	Quiet func(peer.ID) bool
	// Live reports whether a certificate that the authority has signed counts now.
	Live   func(*cert.Certificate) bool
	Verify func(signer *cert.Certificate, message, signature []byte) bool
	// Nonce returns bytes that nobody can predict.
	Nonce func() []byte
}

// An Inquiry is one query, put through several last relays. It is not safe for concurrent use.
type Inquiry struct {
	reader  Reader
	key     cert.Key
	request *pb.RecordsRequest
	// listed own the key by the roster, and unlisted is how many more owners it probably lacks.
	listed   []*cert.Certificate
	unlisted int
	// running own the key by our table and the answers, and heard has the answers of those.
	running []*cert.Certificate
	heard   []*core.Answer

	witnesses []*Witness // in the order of their drawing
	// spoken says that some relay has itself told us that it has no more, or none soon.
	spoken  bool
	stopped error
}

// A Witness is one last relay's part in an inquiry.
type Witness struct {
	// Request is what it is to ask the owners.
	Request []byte

	asked  []byte
	proven bool // some answer that it has brought
	ended  bool
	err    error
}

// Begin returns the inquiry that puts a request for records to the owners of a key.
func Begin(r Reader, key cert.Key, request []byte) (*Inquiry, error) {
	q := &Inquiry{reader: r, key: key, request: new(pb.RecordsRequest), listed: r.Listed(key, r.K), unlisted: r.unlisted()}
	if err := proto.Unmarshal(request, q.request); err != nil {
		return nil, fmt.Errorf("the query is no request for records: %w", err)
	}
	q.learn(r.Table.Self())
	q.learn(r.Table.Neighbours()...)
	return q, nil
}

// unlisted estimates how many members the roster lacks among k that it lists, by the share of
// our neighbours that it lacks. Without that, a roster of only attackers would be satisfied by them.
func (r Reader) unlisted() int {
	listed := 0
	for _, m := range r.Table.Neighbours() {
		if has(r.Listed(m.Key, 2), m) {
			listed++
		}
	}
	if listed == 0 {
		return maxHeard
	}
	lacking := len(r.Table.Neighbours()) - listed
	return (r.K*lacking + listed/2) / listed
}

func (q *Inquiry) learn(members ...*cert.Certificate) {
	void := func(m *cert.Certificate) bool { return m.Client || !q.reader.Live(m) }
	q.running = core.Window(q.reader.K, slices.Concat(slices.DeleteFunc(slices.Clone(members), void), q.running), q.key)
}

// Next returns a witness for each relay that is to be asked now. Each must be drawn at random.
func (q *Inquiry) Next() (fresh []*Witness) {
	wanted := q.wanted()
	if !q.spoken { // a guard can cut or delay circuits, and must gain only one draw for each
		wanted = min(wanted, First)
	}
	for _, w := range q.witnesses {
		if w.err == nil {
			wanted--
		}
	}
	for ; wanted > 0 && len(q.witnesses) < MaxAsked && q.stopped == nil; wanted-- {
		q.request.Nonce = q.reader.Nonce()
		request, _ := proto.Marshal(q.request) // it has no field that can fail
		w := &Witness{Request: request, asked: records.Asked(q.key, request)}
		q.witnesses, fresh = append(q.witnesses, w), append(fresh, w)
	}
	return fresh
}

// Take judges an answer that a witness has brought. It returns the member whose word that is,
// or nil, and whether to pass it on: each member's word is passed on once.
func (q *Inquiry) Take(w *Witness, a *core.Answer) (from *cert.Certificate, news bool) {
	again := a.Responder != nil && q.answer(a.Responder) != nil
	if again && w.proven {
		return nil, false
	}
	if !q.proves(w, a) {
		return nil, true
	}
	w.proven = true
	if again {
		return nil, false
	}
	q.heard = append(q.heard, a)
	q.learn(a.Window...)
	q.learn(a.Responder)
	return a.Responder, true
}

func (q *Inquiry) proves(w *Witness, a *core.Answer) bool {
	if a.Responder == nil || a.Responder.Client || !q.reader.Live(a.Responder) {
		return false
	}
	var reply pb.RecordsReply
	if proto.Unmarshal(a.Payload, &reply) != nil || !bytes.Equal(reply.Asked, w.asked) {
		return false
	}
	return q.reader.Verify(a.Responder, a.SignedBytes(), a.Signature)
}

// Late notes that a relay has said that it is kept waiting by some owner.
func (q *Inquiry) Late() { q.spoken = true }

// End notes that a witness brings no more. The error is nil only if the relay itself has said so.
func (q *Inquiry) End(w *Witness, err error) {
	w.ended, w.err = true, err
	if err == nil {
		q.spoken = true
		if !w.proven {
			w.err = errNoProof
		}
	}
}

// Stop is [Inquiry.End] for a witness for which no relay can be had. No further one is asked.
func (q *Inquiry) Stop(w *Witness, cause error) {
	q.End(w, cause)
	q.stopped = cause
}

// Over reports whether no witness is worth waiting for. It is called after [Inquiry.Next].
func (q *Inquiry) Over() bool {
	return q.satisfied() || !slices.ContainsFunc(q.witnesses, func(w *Witness) bool { return !w.ended })
}

// satisfied goes by the order of drawing: were the first to end counted, liars would hurry.
func (q *Inquiry) satisfied() bool {
	wanted := q.wanted()
	for _, w := range q.witnesses {
		if !w.ended {
			break
		}
		if w.err == nil {
			wanted--
		}
	}
	return wanted <= 0
}

// wanted returns how many relays must have tried before we do without the missing owners.
func (q *Inquiry) wanted() int {
	missing := q.unlisted
	for _, m := range q.attested() {
		if q.answer(m) == nil {
			missing++
		}
	}
	if missing == 0 {
		return 0
	}
	return min(First+perMissing*missing, maxHeard)
}

// attested returns those who own the key if they run.
func (q *Inquiry) attested() []*cert.Certificate {
	return core.Window(q.reader.K, slices.Concat(q.running, q.listed), q.key)
}

func (q *Inquiry) answer(m *cert.Certificate) *core.Answer {
	if i := slices.IndexFunc(q.heard, func(a *core.Answer) bool { return a.Responder.Key == m.Key }); i >= 0 {
		return q.heard[i]
	}
	return nil
}

// Result is what a direct query would end with. It fails if owners are missing that further
// relays might have brought.
func (q *Inquiry) Result() (core.Result, error) {
	result := core.Result{Ending: core.Partial, Members: q.running, Attested: []*cert.Certificate{}}
	// As for a direct reader, the quiet rule out no owner.
	heard := slices.DeleteFunc(slices.Clone(q.reader.Listed(q.key, 3*q.reader.K)), func(m *cert.Certificate) bool {
		return q.reader.Quiet(m.Peer)
	})
	owners := core.Window(q.reader.K, slices.Concat(q.running, heard), q.key)
	var hops []int
	for _, m := range q.running {
		if has(owners, m) {
			result.Attested = append(result.Attested, m)
		}
		if a := q.answer(m); a != nil {
			result.Answers, hops = append(result.Answers, a), append(hops, a.Hops)
		}
	}
	if len(hops) > 0 {
		slices.Sort(hops)
		result.Hops = hops[len(hops)/2]
	}
	if q.wanted() == 0 {
		result.Ending = core.Complete
	}
	if q.satisfied() {
		return result, nil
	}
	cause := q.stopped
	for _, w := range q.witnesses {
		if cause == nil {
			cause = w.err
		}
	}
	return result, fmt.Errorf("%w, of %d that were asked: %w", errTooFew, len(q.witnesses), cause)
}

func has(members []*cert.Certificate, m *cert.Certificate) bool {
	return slices.ContainsFunc(members, func(other *cert.Certificate) bool { return other.Key == m.Key })
}
