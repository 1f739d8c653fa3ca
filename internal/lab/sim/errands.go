package sim

import (
	"errors"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file drives the errands of package records, as package dht does on a node.

var errUnanswered = errors.New("no answer")

// A job is an errand under way.
type job struct {
	records.Errand
	by   *Member
	done func()
	open int // queries of the round that have not ended
}

type errands struct {
	n       *Network
	queries map[uint64]jobQuery
	// Steps wait for the next call of advance, as the core must not be re-entered.
	ended  []*job
	active int
}

type jobQuery struct {
	*job
	place records.Place
}

func newErrands(n *Network) *errands {
	e := &errands{n: n, queries: map[uint64]jobQuery{}}
	n.OnAnswer = func(_ *Member, a *core.Answer) {
		if q, ok := e.queries[a.ID]; ok {
			q.Take(q.place, a.Responder, a.Payload)
		}
	}
	n.OnResult = func(_ *Member, r core.Result) {
		if q, ok := e.queries[r.ID]; ok {
			outcome := records.Outcome{Owners: r.Attested}
			if r.Ending == core.Unanswered {
				outcome = records.Outcome{Err: errUnanswered}
			}
			delete(e.queries, r.ID)
			e.end(q, outcome)
		}
	}
	return e
}

func (e *errands) start(by *Member, errand records.Errand, done func()) {
	e.active++
	e.round(&job{Errand: errand, by: by, done: done})
}

func (e *errands) round(j *job) {
	queries := j.Next()
	j.open = len(queries)
	if j.open == 0 {
		e.active--
		j.done()
	}
	for _, q := range queries {
		e.send(j, q)
	}
}

func (e *errands) send(j *job, q records.Query) {
	request := core.Request{Kind: core.Query, Target: q.Key, Service: wire.RecordsService, Payload: q.Payload, Patient: true}
	id, err := e.n.Core(j.by).Start(e.n.Now(), request)
	if err != nil {
		e.end(jobQuery{j, q.Place}, records.Outcome{Err: err})
		return
	}
	e.queries[id] = jobQuery{j, q.Place}
	e.n.flush(j.by)
}

func (e *errands) end(q jobQuery, o records.Outcome) {
	q.End(q.place, o)
	e.ended = append(e.ended, q.job)
}

// advance starts the rounds that are due.
func (e *errands) advance() {
	for len(e.ended) > 0 {
		j := e.ended[0]
		e.ended = e.ended[1:]
		j.open--
		if j.open == 0 {
			e.round(j)
		}
	}
}
