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
		for _, m := range s.Members {
			if i := slices.Index(former, m.Certificate); i >= 0 && i != honest {
				s.Corrupt(m)
			}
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
