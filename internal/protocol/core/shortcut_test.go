package core_test

import (
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// longestTrip is the round trip between the farthest corners of the simulator.
const longestTrip = 190 * time.Millisecond

func shortStage(attack adversary.Attack) *stage {
	return setStage(sim.Config{Attack: attack, Roster: true, Shortcuts: true})
}

// ask makes the stage's query, and counts the copies of it that are sent.
func (s *stage) ask(t *testing.T) (o outcome, copies int) {
	t.Helper()
	s.OnSend = func(_, _ *sim.Member, msg core.Message) {
		if _, ok := msg.(*core.Forward); ok {
			copies++
		}
	}
	o = try(t, s.Network, s.origin, s.query)
	return o, copies
}

func TestAShortcutRacesRoutingUntilTheOwnersAreLinked(t *testing.T) {
	s := shortStage("")
	if o, copies := s.ask(t); s.heard(o) != 4 || copies <= 4 || o.took > 2*longestTrip {
		t.Errorf("without links, %d owners are heard in %v, for %d copies", s.heard(o), o.took, copies)
	}
	o, copies := s.ask(t)
	if s.heard(o) != 4 || copies != 4 || o.took > longestTrip || o.result.Ending != core.Complete || o.result.Hops != 1 {
		t.Errorf("with links, %d owners are heard in %v, for %d copies", s.heard(o), o.took, copies)
	}
	same(t, "owners", o.result.Members, certificates(s.owners))
}

func TestAClientRoutesOnlyWhenItsShortcutFails(t *testing.T) {
	s := shortStage(adversary.Drop)
	s.origin = s.AddClients(1)[0]
	s.ask(t) // which makes the links
	if o, copies := s.ask(t); s.heard(o) != 4 || copies != 4 {
		t.Errorf("with links, %d owners are heard, for %d copies", s.heard(o), copies)
	}
	s.Unlist(s.owners[0])
	s.ask(t)
	s.corrupt(s.owners[2:]...)
	if o, _ := s.ask(t); s.heard(o) != 2 {
		t.Errorf("with one owner unlisted and two silent, %d are heard", s.heard(o))
	}
}

// The list is from before all true owners joined, and all but one of those that it names collude.
func TestRoutingTakesOverFromAListThatIsBehind(t *testing.T) {
	for honest := range 4 {
		s := shortStage(adversary.Collude)
		for _, m := range s.owners {
			s.Unlist(m)
		}
		former := core.Window(4, slices.DeleteFunc(certificates(s.Members), func(c *cert.Certificate) bool {
			return slices.Contains(certificates(s.owners), c)
		}), s.query.Target)
		s.ask(t) // which makes the links
		for _, c := range slices.Delete(former, honest, honest+1) {
			s.Corrupt(s.member(c))
		}
		o, _ := s.ask(t)
		if same(t, "owners", o.result.Members, certificates(s.owners)); s.heard(o) != 4 {
			t.Errorf("%d true owners are heard", s.heard(o))
		}
	}
}

func TestOneOwnerThatNamesAnUnlistedOneHasItAsked(t *testing.T) {
	s := shortStage(adversary.Collude)
	s.Unlist(s.owners[0])
	s.ask(t)
	s.corrupt(s.owners[2:]...)
	if o, _ := s.ask(t); s.heard(o) != 2 {
		t.Errorf("%d of the two correct owners are heard", s.heard(o))
	}
}

// In each case one party alone can tell that the list lacks an owner, and the rest collude.
func TestAListThatIsBehindCostsNoSecondAttempt(t *testing.T) {
	for _, witness := range []string{"an owner", "a former owner", "the origin's table"} {
		t.Run(witness, func(t *testing.T) {
			s := shortStage(adversary.Collude)
			if witness == "the origin's table" {
				s.origin = s.Members[slices.IndexFunc(s.Members, func(m *sim.Member) bool {
					return lists(s.Network, m, s.owners[0]) && !lists(s.Network, m, s.owners[1]) && !lists(s.Network, m, s.owners[3])
				})]
			}
			former := s.member(s.Graph().Owners(s.owners[0].Key)[0])
			s.Unlist(s.owners[0])
			s.ask(t) // which makes the links
			honest := map[string]*sim.Member{"an owner": s.owners[1], "a former owner": former}[witness]
			s.corrupt(slices.DeleteFunc(append(s.owners[1:4:4], former), func(m *sim.Member) bool { return m == honest })...)

			askedIn := -1
			s.OnSend = func(_, to *sim.Member, msg core.Message) {
				if f, ok := msg.(*core.Forward); ok && to == s.owners[0] && askedIn < 0 {
					askedIn = f.Attempt
				}
			}
			if try(t, s.Network, s.origin, s.query); askedIn != 0 {
				t.Errorf("the unlisted owner is first asked in attempt %d", askedIn)
			}
		})
	}
}

func TestAKnownStallerDoesNotHastenPastAnUnlistedOwner(t *testing.T) {
	s := shortStage(adversary.Stall)
	s.query.Patient = true
	s.corrupt(s.owners[3], s.member(s.Graph().Owners(s.owners[0].Key)[0]))
	for _, s.query.Target = range []cert.Key{s.owners[0].Key, s.query.Target} { // which meet both stallers
		s.ask(t)
	}
	s.Unlist(s.owners[0])
	if o := s.askFar(t, s.owners[0], 600*time.Millisecond); s.heard(o) != 3 {
		t.Errorf("%d of the three correct owners are heard, after %v", s.heard(o), o.took)
	}
}

func TestRoutingTakesOverFromLinksThatCarryNothing(t *testing.T) {
	s := shortStage("")
	s.ask(t)
	lost := 0
	s.Lose = func(from, to *sim.Member, _ core.Message) bool {
		cut := from == s.origin && slices.Contains(s.owners, to) || to == s.origin && slices.Contains(s.owners, from)
		if cut {
			lost++
		}
		return cut
	}
	if o, _ := s.ask(t); s.heard(o) != 4 || lost < 4 {
		t.Errorf("%d owners are heard, and %d messages were lost", s.heard(o), lost)
	}
}

func TestShortcutsOpenOnlySoManyConnections(t *testing.T) {
	s := shortStage("")
	dialled, complete := map[*sim.Member]bool{}, 0
	s.OnSend = func(from, to *sim.Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok && from == s.origin && f.Attempt == 0 && !lists(s.Network, from, to) {
			dialled[to] = true
		}
	}
	s.OnResult = func(_ *sim.Member, r core.Result) {
		if len(r.Answers) == 4 {
			complete++
		}
	}
	const queries = 128 // for 512 owners
	for i := range queries {
		if _, err := s.Start(s.origin, core.Request{Kind: core.Query, Target: cert.Key([]byte{byte(2 * i), 1})}); err != nil {
			t.Fatal(err)
		}
	}
	if s.Run(10 * time.Second); len(dialled) < 60 || len(dialled) > 72 || complete != queries {
		t.Errorf("%d members are dialled, and %d queries complete", len(dialled), complete)
	}
}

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

// An owner's second way back is the first member to pass it a copy, which must have a right to.
func TestAMemberOffTheRouteCannotBecomeTheWayBack(t *testing.T) {
	s := shortStage("")
	s.query.Patient = true
	s.ask(t)
	owner := s.owners[0]
	intruder := s.Members[slices.IndexFunc(s.Members, func(m *sim.Member) bool { return m != s.origin && !lists(s.Network, owner, m) })]
	intruded := false
	s.Lose = func(from, to *sim.Member, _ core.Message) bool {
		return from == owner && (to == s.origin || to == intruder)
	}
	var request *core.Request
	s.OnSend = func(from, to *sim.Member, msg core.Message) {
		switch msg := msg.(type) {
		case *core.Forward:
			if request == nil {
				request = msg.Request
			}
		case *core.Answer:
			if from == owner && !intruded {
				intruded = true
				s.Inject(intruder, owner, &core.Forward{Request: request, Level: core.Entry, Hops: 1})
			}
		}
	}
	if o := try(t, s.Network, s.origin, s.query); !intruded || s.heard(o) != 4 {
		t.Errorf("%d owners are heard; the intruder has sent its copy: %v", s.heard(o), intruded)
	}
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

func TestOwnersThatHaveStalledAreSparedEvenIfTheyAreMost(t *testing.T) {
	s := shortStage(adversary.Stall)
	s.query.Patient = true
	s.corrupt(s.owners[1:]...)
	first, _ := s.ask(t)
	if again, _ := s.ask(t); first.took < 1500*time.Millisecond || again.took > time.Second || s.heard(again) != 1 {
		t.Errorf("the first query takes %v, and the second %v, in which %d correct owners are heard", first.took, again.took, s.heard(again))
	}
}

// The honest member says nothing about a key that it has lost to the newcomer.
func TestASilentNewcomerGetsNoHonestOwnerExcused(t *testing.T) {
	eitherWay(t, displace)
	t.Run("nobody names it", func(t *testing.T) {
		s := shortStage(adversary.Collude)
		s.query.Patient = true
		s.corrupt(append(s.owners[:3:3], s.member(s.Graph().Owners(s.owners[0].Key)[0]))...)
		displace(t, s)
	})
}

func displace(t *testing.T, s *stage) {
	newcomer := s.owners[3]
	s.Unlist(newcomer)
	rest := slices.DeleteFunc(certificates(s.Members), func(c *cert.Certificate) bool { return c == newcomer.Certificate })
	honest := s.member(core.Window(4, rest, s.query.Target)[3])
	lost := s.query.Target
	graph := s.Graph()
	kept := rest[slices.IndexFunc(rest, func(c *cert.Certificate) bool { return graph.Owners(c.Key)[0] == honest.Certificate })].Key
	hears := func() bool {
		s.query.Target = kept
		o := s.askFar(t, honest, 1200*time.Millisecond)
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
}
