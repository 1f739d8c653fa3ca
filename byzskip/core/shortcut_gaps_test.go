package core_test

import (
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// eitherWay runs a test without shortcuts and with them, on a patient query that has run once.
func eitherWay(t *testing.T, test func(*testing.T, *stage)) {
	for _, name := range []string{"routed", "shortcuts"} {
		t.Run(name, func(t *testing.T) {
			s := setStage(sim.Config{Attack: adversary.Collude, Roster: true, Shortcuts: name == "shortcuts"})
			s.query.Patient = true
			s.ask(t)
			test(t, s)
		})
	}
}

func (s *stage) member(c *cert.Certificate) *sim.Member {
	return s.Members[slices.IndexFunc(s.Members, func(m *sim.Member) bool { return m.Certificate == c })]
}

// askFar makes the stage's query while all that far sends is late by a delay.
func (s *stage) askFar(t *testing.T, far *sim.Member, delay time.Duration) (o outcome) {
	t.Helper()
	type parcel struct {
		due time.Time
		to  *sim.Member
		msg core.Message
	}
	var held []parcel
	hold := func(from, to *sim.Member, msg core.Message) bool {
		if from == far {
			held = append(held, parcel{s.Now().Add(delay), to, msg})
		}
		return from == far
	}
	began := s.Now()
	s.Lose, s.OnResult = hold, func(_ *sim.Member, r core.Result) { o.result, o.took = r, s.Now().Sub(began) }
	if _, err := s.Start(s.origin, s.query); err != nil {
		t.Fatal(err)
	}
	for range 2000 {
		s.Run(5 * time.Millisecond)
		for s.Lose = nil; len(held) > 0 && !held[0].due.After(s.Now()); held = held[1:] {
			s.Inject(far, held[0].to, held[0].msg)
		}
		s.Lose = hold
	}
	s.Lose = nil
	return o
}

func TestAnOwnerWhoseDirectAnswersAreLostIsHeard(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		s.Lose = func(from, to *sim.Member, _ core.Message) bool { return from == s.owners[0] && to == s.origin }
		if o, _ := s.ask(t); s.heard(o) != 4 {
			t.Errorf("%d owners are heard, after %v", s.heard(o), o.took)
		}
	})
}

func TestAnExcusedOwnerBehindADeadLinkIsHeardAgain(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		owner := s.owners[0]
		owner.Side = 1
		s.ask(t)
		owner.Side = 0
		s.Lose = func(from, to *sim.Member, _ core.Message) bool {
			return from == owner && to == s.origin || from == s.origin && to == owner
		}
		for i := range 3 {
			if o, copies := s.ask(t); s.heard(o) != 4 {
				t.Errorf("query %d: %d owners are heard, for %d copies", i, s.heard(o), copies)
			}
		}
	})
}

// The honest member says nothing about a key that it has lost to the newcomer.
func TestASilentNewcomerGetsNoHonestOwnerExcused(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		newcomer := s.owners[3]
		s.Unlist(newcomer)
		rest := slices.DeleteFunc(certificates(s.Members), func(c *cert.Certificate) bool { return c == newcomer.Certificate })
		honest := s.member(core.Window(4, rest, s.query.Target)[3])
		lost := s.query.Target
		graph := s.Graph()
		kept := rest[slices.IndexFunc(rest, func(c *cert.Certificate) bool { return graph.Owners(c.Key)[0] == honest.Certificate })].Key
		hears := func() bool {
			s.query.Target = kept
			o := s.askFar(t, honest, 800*time.Millisecond)
			return slices.ContainsFunc(o.result.Answers, func(a *core.Answer) bool { return a.Responder == honest.Certificate })
		}
		if !hears() {
			t.Fatal("it is too far away from the start")
		}
		s.Crash(newcomer)
		s.query.Target = lost
		if s.ask(t); !hears() {
			t.Error("an owner that has never failed is not waited for")
		}
	})
}
