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

// asMemberAndClient runs a test on a patient query, whose origin takes shortcuts.
func asMemberAndClient(t *testing.T, test func(*testing.T, *stage)) {
	for _, name := range []string{"member", "client"} {
		t.Run(name, func(t *testing.T) {
			s := shortStage(adversary.Collude)
			s.query.Patient = true
			if name == "client" {
				s.origin = s.AddClients(1)[0]
			}
			test(t, s)
		})
	}
}

// leaveOneOwner corrupts all owners but the first, and the member that would take its place.
func (s *stage) leaveOneOwner() {
	s.corrupt(append(s.owners[1:4:4], s.member(s.Graph().Owners(s.owners[0].Key)[0]))...)
}

// bury lists members that have long stopped, nearer to the target than any owner.
func (s *stage) bury(count int) (dead []*sim.Member) {
	for i := range count {
		m := s.Certify([]cert.Key{"\x80\x00\xff", "\x80\x01\x00"}[i%2] + cert.Key([]byte{byte(i + 1)}))
		s.Unlist(m) // which parts the list from the settled tables
		s.JoinFrom(m, nil)
		s.Crash(m)
		dead = append(dead, m)
	}
	return dead
}

func TestAListThatLacksTheCorrectMembersHidesNoOwner(t *testing.T) {
	// answered counts the queries that a correct owner has answered.
	answered := func(clients, roster bool) (count int) {
		cfg := sim.Config{Params: cert.DefaultParams(), Seed: 1, Attack: adversary.Collude, Roster: roster, Shortcuts: roster}
		n := sim.Scenario{Config: cfg, Nodes: 200, Faulty: 0.3, Settled: true}.Build()
		origins := n.Correct()
		for _, m := range origins {
			n.Unlist(m)
		}
		correct := certificates(origins)
		if clients {
			origins = n.AddClients(20)
		}
		for i := range 100 {
			o := try(t, n, origins[i%20], core.Request{Kind: core.Query, Target: cert.Key([]byte{byte(53 * i), 1}), Patient: true})
			if slices.ContainsFunc(o.result.Answers, func(a *core.Answer) bool {
				return slices.Contains(correct, a.Responder) && slices.Contains(o.result.Attested, a.Responder)
			}) {
				count++
			}
		}
		return count
	}
	for _, clients := range []bool{false, true} {
		if with, without := answered(clients, true), answered(clients, false); with < without || without < 95 {
			t.Errorf("clients %v: %d of 100 with the list, and %d with none", clients, with, without)
		}
	}
}

func TestUnderASiegeAQuietOwnerASecondAwayIsEnough(t *testing.T) {
	asMemberAndClient(t, func(t *testing.T, s *stage) {
		s.Quiet = func(m *sim.Member) bool { return !m.Faulty() }
		s.leaveOneOwner()
		s.Lose = func(_, to *sim.Member, _ core.Message) bool { return to == s.owners[0] }
		s.query.Patient = false
		s.ask(t) // which makes the links
		s.query.Patient = true
		if o := s.askFar(t, s.owners[0], 1200*time.Millisecond); s.heard(o) != 1 {
			t.Errorf("the correct owner is not heard in %v", o.took)
		}
	})
}

// The reader's own table shows nothing wrong, and no other owner names the quiet one.
func TestOneQuietOwnerIsNotPassedOver(t *testing.T) {
	asMemberAndClient(t, func(t *testing.T, s *stage) {
		s.Quiet = func(m *sim.Member) bool { return m == s.owners[0] }
		s.leaveOneOwner()
		for range 2 { // the second time it has its links
			if o, _ := s.ask(t); s.heard(o) != 1 || !slices.Contains(o.result.Attested, s.owners[0].Certificate) {
				t.Errorf("the correct owner is not heard in %v", o.took)
			}
		}
	})
}

func TestLongDeadMembersRuleOutNoOwnerAndAreNotWaitedFor(t *testing.T) {
	asMemberAndClient(t, func(t *testing.T, s *stage) {
		dead := s.bury(40)
		s.Quiet = func(m *sim.Member) bool { return slices.Contains(dead, m) }
		o, _ := s.ask(t)
		same(t, "attested", o.result.Attested, certificates(s.owners))
		if s.heard(o) != 4 || o.took > 1500*time.Millisecond {
			t.Errorf("%d owners are heard in %v", s.heard(o), o.took)
		}
		for _, m := range dead {
			s.Core(s.origin).Unreachable(s.Now(), m.Certificate)
		}
		if o, copies := s.ask(t); s.heard(o) != 4 || copies != 4 || o.took > longestTrip {
			t.Errorf("once its dials have failed, %d owners are heard in %v, for %d copies", s.heard(o), o.took, copies)
		}
	})
}

func TestUnderASiegeTheDeadRuleOutNoOwner(t *testing.T) {
	asMemberAndClient(t, func(t *testing.T, s *stage) {
		s.bury(40)
		s.Quiet = func(*sim.Member) bool { return true }
		for i := range 2 {
			o, _ := s.ask(t)
			same(t, "attested", o.result.Attested, certificates(s.owners))
			if s.heard(o) != 4 || i == 1 && o.took > 1500*time.Millisecond {
				t.Errorf("query %d: %d owners are heard in %v", i, s.heard(o), o.took)
			}
		}
	})
}

// Only the link shows that it runs: the reader's table shows no siege, and no other owner names it.
func TestALinkedQuietOwnerASecondAwayIsEnough(t *testing.T) {
	for name, quiet := range map[string]bool{"heard": false, "quiet": true} {
		t.Run(name, func(t *testing.T) {
			asMemberAndClient(t, func(t *testing.T, s *stage) {
				s.Quiet = func(m *sim.Member) bool { return quiet && m == s.owners[0] }
				s.leaveOneOwner()
				s.ask(t) // which makes the links
				if o := s.askFar(t, s.owners[0], time.Second); s.heard(o) != 1 {
					t.Errorf("the correct owner is not heard in %v", o.took)
				}
			})
		})
	}
}
