package core_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// wantAwaited fails unless the stage's query still waits for the first owner.
func (s *stage) wantAwaited(t *testing.T) {
	t.Helper()
	s.leaveOneOwner()
	if o := s.askFar(t, s.owners[0], 1200*time.Millisecond); s.heard(o) != 1 {
		t.Errorf("an owner that has never failed is not waited for: the query ends after %v", o.took)
	}
}

// draw starts a query to which each owner answers with so many bytes.
func (s *stage) draw(t *testing.T, size int, errand bool) uint64 {
	t.Helper()
	s.Reply = func(_ *sim.Member, d core.Delivery) []byte { return large[:len(d.Payload)<<10] }
	query := s.query
	query.Payload, query.Errand = large[:size>>10], errand
	id, err := s.Start(s.origin, query)
	if err != nil {
		t.Fatal(err)
	}
	return id
}

// answersInFlood makes 50 queries a second for answers of one size, and returns the fewest answers
// that the origin's own queries for another size get meanwhile.
func (s *stage) answersInFlood(t *testing.T, flood, own int, errands bool) (fewest int) {
	t.Helper()
	fewest, ended, refused := 4, 0, 0
	var ours []uint64
	s.OnResult = func(_ *sim.Member, r core.Result) {
		if slices.Contains(ours, r.ID) {
			fewest = min(fewest, len(r.Answers))
			ended++
		} else if len(r.Answers) < 4 {
			refused++
		}
	}
	for i := range 600 {
		s.draw(t, flood, errands)
		for i >= 550 && len(ours) < 3*(i-549)/10 {
			ours = append(ours, s.draw(t, own, false))
		}
		s.Run(20 * time.Millisecond)
	}
	s.Run(10 * time.Second)
	if ended != len(ours) || refused == 0 {
		t.Fatalf("%d of %d have ended, and the flood has met no limit in %d queries", ended, len(ours), 600-refused)
	}
	return fewest
}

func TestErrandsLeaveRoomForTheOriginsOwnAnswers(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		if fewest := s.answersInFlood(t, core.MaxPayload, core.MaxPayload, true); fewest != 4 {
			t.Errorf("one of its own queries has %d answers", fewest)
		}
	})
}

func TestLargeAnswersLeaveRoomForSmallerOnes(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		if fewest := s.answersInFlood(t, core.MaxPayload, 48<<10, false); fewest != 4 {
			t.Errorf("a query for less has %d answers", fewest)
		}
	})
}

func TestNoRelayTurnsAnErrandIntoTheOriginsOwnQuery(t *testing.T) {
	s := newStage(t, adversary.Lie, false)
	s.query.Errand = true
	f := s.fresh(t)
	stripped := *f.Request
	stripped.End = ""
	_, err := s.receive(s.firstHop[0], s.firstHop[1], &core.Forward{Request: &stripped, Level: f.Level, Hops: 1})
	if !f.IsErrand() || stripped.IsErrand() || !errors.Is(err, core.ErrSignature) {
		t.Errorf("the copy without the mark: %v", err)
	}
}

func TestSilenceAboutAnErrandExcusesNobody(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		s.Lose = func(from, _ *sim.Member, _ core.Message) bool { return from == s.owners[0] }
		s.draw(t, 0, true)
		s.Run(10 * time.Second)
		s.wantAwaited(t)
	})
}

// One owner alone has the large record, so the others' answers end each query.
func TestAnOverdrawnOriginExcusesNobody(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		for range 500 {
			s.draw(t, 0, false)
		}
		s.Reply = func(at *sim.Member, _ core.Delivery) []byte {
			if at == s.owners[0] {
				return large
			}
			return nil
		}
		short := 0
		s.OnResult = func(_ *sim.Member, r core.Result) { short += 4 - len(r.Answers) }
		s.Run(time.Minute)
		if short == 0 {
			t.Fatal("the owner has answered all")
		}
		s.wantAwaited(t)
	})
}

func TestAnOwnerDeclinesWhatIsOverALimit(t *testing.T) {
	s := newSolo()
	origin := s.peer()
	for range 500 {
		r := s.request(origin, core.Query, large)
		out, err := s.receive(origin, &core.Forward{Request: r, Hops: 1})
		if err == nil {
			continue
		}
		if len(out.Sends) != 1 || out.Sends[0].To != origin || wireSize(out.Sends[0].Message) > 100 {
			t.Fatalf("after %q it sends %v", err, out.Sends)
		}
		return
	}
	t.Error("there is no limit")
}

func TestAQueryThatNeverLeftExcusesNobody(t *testing.T) {
	eitherWay(t, func(t *testing.T, s *stage) {
		s.Lose = func(from, to *sim.Member, msg core.Message) bool {
			if from == s.origin && to == s.owners[0] { // the link's queue is full
				s.Core(from).Unsent(to.Certificate, msg)
			}
			return to == s.owners[0]
		}
		s.ask(t)
		s.wantAwaited(t)
	})
}

// The reader cannot ask it directly, so it is the members on the way who keep it silent.
func TestAnOwnerThatOnlyRoutingWasToReachIsNotExcused(t *testing.T) {
	s := setStage(sim.Config{Attack: adversary.Collude})
	s.query.Patient = true
	s.Lose = func(_, to *sim.Member, _ core.Message) bool { return to == s.owners[0] }
	s.ask(t)
	if o := s.askFar(t, s.owners[0], 1200*time.Millisecond); s.heard(o) != 4 {
		t.Errorf("%d owners are heard in %v", s.heard(o), o.took)
	}
}

// Others can break a link, with more errands than it carries in time.
func TestAnOwnerWhoseLinkOnceBrokeHasTimeForANewOne(t *testing.T) {
	s := setStage(sim.Config{Attack: adversary.Collude, Roster: true})
	s.query.Patient = true
	s.Core(s.origin).Unreachable(s.Now(), s.owners[0].Certificate)
	s.Run(time.Minute)
	s.leaveOneOwner()
	if o := s.askFar(t, s.owners[0], 4*time.Second); s.heard(o) != 1 {
		t.Errorf("the correct owner is not heard in %v", o.took)
	}
}

// Nobody names the newcomer, so only the member that it has displaced can tell the reader.
func TestADisplacedOwnerIsNotExcusedWithoutAShortcut(t *testing.T) {
	for _, name := range []string{"shortcuts are off", "the dials are used up"} {
		t.Run(name, func(t *testing.T) {
			s := setStage(sim.Config{Attack: adversary.Collude, Roster: true, Shortcuts: name != "shortcuts are off"})
			s.query.Patient = true
			s.corrupt(append(s.owners[:3:3], s.member(s.Graph().Owners(s.owners[0].Key)[0]))...)
			newcomer := s.owners[3]
			s.Unlist(newcomer)
			s.Crash(newcomer)
			honest := s.member(s.Graph().Owners(s.query.Target)[3])
			for i := range 40 {
				if _, err := s.Start(s.origin, core.Request{Kind: core.Query, Target: cert.Key([]byte{byte(2 * i), 1})}); err != nil {
					t.Fatal(err)
				}
			}
			s.ask(t)
			s.query.Target = honest.Key
			o := s.askFar(t, honest, 1200*time.Millisecond)
			if !slices.ContainsFunc(o.result.Answers, func(a *core.Answer) bool { return a.Responder == honest.Certificate }) {
				t.Error("an owner that has never failed is not waited for")
			}
		})
	}
}
