package sim

import (
	"encoding/binary"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/witness"
)

// This file reads through last relays, as package anon does on a node. A circuit is only its
// last relay, and the time that it takes to build.

// buildCrossings is how many links the messages that build a circuit of three relays cross.
const buildCrossings = 12

var errNoRelay = errors.New("no last relay answers")

// startRead starts a reader's errand.
func (e *errands) startRead(by *Member, errand records.Errand, done func()) {
	if e.n.Attack == adversary.Relay {
		e.startRelayed(by, errand, witness.MaxAsked, done)
	} else {
		e.start(by, errand, done)
	}
}

// startRelayed starts an errand that can have so many circuits for each query. All of its
// queries share their first relays, as under one label, which is the worse case.
func (e *errands) startRelayed(by *Member, errand records.Errand, circuits int, done func()) {
	var relays []*Member
	for range witness.First {
		relays = append(relays, e.drawRelay(by))
	}
	e.begin(errand, done, func(j *job, q records.Query) {
		inquiry, _ := witness.Begin(e.reader(by), q.Key, q.Payload) // an errand's requests are well-formed
		r := &relayed{errands: e, job: j, place: q.Place, key: q.Key, by: by, inquiry: inquiry, spare: circuits - len(relays)}
		for i, w := range inquiry.Next() {
			r.ask(w, relays[i], 0)
		}
	})
}

// drawRelay draws a running member. It is the reader only if there is hardly another.
func (e *errands) drawRelay(by *Member) *Member {
	for range 1000 {
		if m := pick(e.n, e.n.Members); m != by && !m.Client && e.n.live(m) {
			return m
		}
	}
	return by
}

func (e *errands) reader(by *Member) witness.Reader {
	n := e.n
	return witness.Reader{
		K:      n.Params.K,
		Table:  n.Table(by),
		Listed: n.around,
		Quiet:  list{n}.Quiet,
		Live:   func(c *cert.Certificate) bool { return !c.Expired(n.Now()) },
		Verify: checksums{}.Verify,
		Nonce:  func() []byte { return binary.BigEndian.AppendUint64(nil, n.Rand.Uint64()) },
	}
}

// A relayed is one query through last relays.
type relayed struct {
	*errands
	job     *job
	place   records.Place
	key     cert.Key
	by      *Member
	inquiry *witness.Inquiry
	spare   int // circuits
	cancels []func()
	over    bool
}

// tell gives the inquiry some news after a time, and does what follows from it.
func (r *relayed) tell(wait time.Duration, news func()) {
	r.after(wait, func() {
		if r.over {
			return
		}
		news()
		for _, w := range r.inquiry.Next() {
			r.spare--
			if r.spare < 0 {
				r.inquiry.Stop(w, errNoRelay)
			} else {
				r.ask(w, r.drawRelay(r.by), buildCrossings*r.n.Latency)
			}
		}
		if r.inquiry.Over() {
			r.finish()
		}
	})
}

func (r *relayed) finish() {
	r.over = true
	for _, cancel := range r.cancels {
		cancel()
	}
	result, err := r.inquiry.Result()
	r.end(r.job, r.place, records.Outcome{Owners: result.Attested, Err: err})
}

// ask has a relay make the query, once its circuit is built.
func (r *relayed) ask(w *witness.Witness, relay *Member, building time.Duration) {
	r.tell(building, func() {
		if relay.Faulty() {
			r.lie(w, relay)
		} else {
			r.serve(w, relay)
		}
	})
}

func (r *relayed) take(w *witness.Witness, a *core.Answer) {
	from, news := r.inquiry.Take(w, a)
	if news {
		r.job.Take(r.place, from, a.Payload)
	}
}

// serve is a correct relay.
func (r *relayed) serve(w *witness.Witness, relay *Member) {
	courier := witness.Courier{K: r.n.Params.K, Key: r.key}
	answered, ended := false, false
	whileOpen := func(wait time.Duration, news func()) {
		r.tell(wait, func() {
			if !ended {
				news()
			}
		})
	}
	end := func(err error) {
		ended = true
		r.inquiry.End(w, err)
	}
	whileOpen(wire.QueryTimeout, func() { end(errNoRelay) }) // it may crash
	cancel := r.query(relay, core.Request{Target: r.key, Payload: w.Request, Errand: true}, listener{
		answer: func(a *core.Answer) {
			if !answered {
				whileOpen(witness.Patience, r.inquiry.Late)
			}
			answered = true
			if courier.Pass(a) {
				whileOpen(0, func() { r.take(w, a) })
			}
		},
		end: func(records.Outcome) {
			whileOpen(0, func() {
				for _, a := range courier.Rest() {
					r.take(w, a)
				}
				end(nil)
			})
		},
	})
	r.cancels = append(r.cancels, cancel)
}

// lie is a faulty relay. At once it shows its accomplices' answers, and those that the correct
// owners gave it before the record was put. Silence would only have it replaced.
func (r *relayed) lie(w *witness.Witness, relay *Member) {
	for _, a := range relay.adversary.Testify(r.n.Now(), r.key, w.Request) {
		r.take(w, a)
	}
	owners := r.n.around(r.key, r.n.Params.K)
	nothing, _ := proto.Marshal(&pb.RecordsReply{Place: uint32(r.place), Asked: records.Asked(r.key, nil)})
	for _, owner := range owners {
		earlier := &core.Answer{Responder: owner, Origin: relay.Peer, Window: owners, Payload: nothing}
		earlier.Signature = checksums{owner}.Sign(earlier.SignedBytes())
		r.take(w, earlier)
	}
	r.inquiry.End(w, nil)
}
