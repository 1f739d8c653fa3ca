package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file drives the errands of package records, as package dht does on a node.

var errUnanswered = errors.New("no answer")

// A job is an errand under way.
type job struct {
	records.Errand
	// send puts one query, and sees to it that errands.end follows.
	send func(*job, records.Query)
	done func()
	open int // queries of the round that have not ended
}

type errands struct {
	n       *Network
	queries map[uint64]listener
	// steps wait for a call of advance, as the core must not be re-entered. The first due come first.
	steps  []step
	active int
}

// A listener is told what becomes of a query.
type listener struct {
	answer func(*core.Answer)
	end    func(records.Outcome)
}

type step struct {
	due time.Duration
	do  func()
}

func newErrands(n *Network) *errands {
	e := &errands{n: n, queries: map[uint64]listener{}}
	n.OnAnswer = func(_ *Member, a *core.Answer) {
		if l, ok := e.queries[a.ID]; ok {
			l.answer(a)
		}
	}
	n.OnResult = func(_ *Member, r core.Result) {
		if l, ok := e.queries[r.ID]; ok {
			outcome := records.Outcome{Owners: r.Attested}
			if r.Ending == core.Unanswered {
				outcome = records.Outcome{Err: errUnanswered}
			}
			delete(e.queries, r.ID)
			l.end(outcome)
		}
	}
	return e
}

// start starts an errand in a member's own name.
func (e *errands) start(by *Member, errand records.Errand, done func()) {
	e.begin(errand, done, func(j *job, q records.Query) {
		e.query(by, core.Request{Target: q.Key, Payload: q.Payload}, listener{
			answer: func(a *core.Answer) { j.Take(q.Place, a.Responder, a.Payload) },
			end:    func(o records.Outcome) { e.end(j, q.Place, o) },
		})
	})
}

func (e *errands) begin(errand records.Errand, done func(), send func(*job, records.Query)) {
	e.active++
	e.round(&job{Errand: errand, send: send, done: done})
}

func (e *errands) round(j *job) {
	queries := j.Next()
	j.open = len(queries)
	if j.open == 0 {
		e.active--
		j.done()
	}
	for _, q := range queries {
		j.send(j, q)
	}
}

// query has a member put a query for records, and returns what abandons it.
func (e *errands) query(by *Member, r core.Request, l listener) (cancel func()) {
	r.Kind, r.Service, r.Patient = core.Query, wire.RecordsService, true
	node := e.n.Core(by)
	id, err := node.Start(e.n.Now(), r)
	if err != nil {
		l.end(records.Outcome{Err: err})
		return func() {}
	}
	e.queries[id] = l
	e.n.flush(by)
	return func() {
		delete(e.queries, id)
		node.Cancel(id)
	}
}

func (e *errands) end(j *job, p records.Place, o records.Outcome) {
	j.End(p, o)
	e.after(0, func() {
		j.open--
		if j.open == 0 {
			e.round(j)
		}
	})
}

// after has advance call do, once some time has passed.
func (e *errands) after(wait time.Duration, do func()) {
	s, i := step{e.n.elapsed + wait, do}, len(e.steps)
	for i > 0 && e.steps[i-1].due > s.due {
		i--
	}
	e.steps = slices.Insert(e.steps, i, s)
}

// advance takes the steps that are due.
func (e *errands) advance() {
	for len(e.steps) > 0 && e.steps[0].due <= e.n.elapsed {
		s := e.steps[0]
		e.steps = e.steps[1:]
		s.do()
	}
}
