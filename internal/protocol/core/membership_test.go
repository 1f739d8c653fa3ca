package core_test

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

func joined(t *testing.T, nodes, k int, faulty float64) *sim.Network {
	t.Helper()
	return joinedWith(t, nodes, k, faulty, false)
}

func joinedWith(t *testing.T, nodes, k int, faulty float64, roster bool) *sim.Network {
	t.Helper()
	cfg := sim.Config{Params: cert.Params{K: k, Alphabet: 2}, Seed: 1, Attack: adversary.Collude, Roster: roster}
	n := sim.Scenario{Config: cfg, Nodes: nodes, Faulty: faulty}.Build()
	settle(t, n, 0)
	return n
}

// withAndWithoutRoster is for what audits mend, as they rest while the roster bears a table out.
func withAndWithoutRoster(t *testing.T, name string, test func(t *testing.T, roster bool)) {
	t.Run(name, func(t *testing.T) { test(t, false) })
	t.Run(name+" with a roster", func(t *testing.T) { test(t, true) })
}

func settle(t *testing.T, n *sim.Network, limit time.Duration) {
	t.Helper()
	if _, ok := n.Settle(limit); !ok {
		t.Fatalf("the tables differ from the definition after %v", limit)
	}
}

func lists(n *sim.Network, holder, m *sim.Member) bool {
	return slices.Contains(n.Table(holder).Neighbours(), m.Certificate)
}

func TestJoinsSettleToTheDefinition(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := drawNetwork(t, 90)
		colluders := rapid.SampledFrom([]float64{0, 0.15, 0.3}).Draw(t, "colluders")
		spacing := rapid.SampledFrom([]time.Duration{0, 10 * time.Millisecond, time.Second}).Draw(t, "spacing")
		var correct []*cert.Certificate
		for _, i := range n.Rand.Perm(len(n.Members)) {
			m := n.Members[i]
			if len(correct) > 0 && n.Rand.Float64() < colluders {
				n.Corrupt(m)
			}
			// The promise is for one correct introducer. Colluders supply the others.
			var introducers []*cert.Certificate
			for _, other := range n.Live() {
				if other.Faulty() && len(introducers) < 2*n.Params.K-1 {
					introducers = append(introducers, other.Certificate)
				}
			}
			if len(correct) > 0 {
				introducers = append(introducers, correct[n.Rand.IntN(len(correct))])
			}
			n.JoinFrom(m, introducers)
			if !m.Faulty() {
				correct = append(correct, m.Certificate)
			}
			n.Run(spacing)
		}
		if _, ok := n.Settle(time.Hour); !ok {
			t.Fatalf("the tables of %d members differ from the definition", len(n.Members))
		}
	})
}

func TestHearsayMakesOnlyACandidate(t *testing.T) {
	n := joined(t, 30, 3, 0.3)
	var ghosts []*sim.Member // certified, named by every colluder, and never running
	for range 60 {
		ghost := n.Certify("")
		n.Corrupt(ghost)
		ghosts = append(ghosts, ghost)
	}
	newcomer, asked := n.Certify(""), 0
	n.OnSend = func(from, to *sim.Member, _ core.Message) {
		if from == newcomer && slices.Contains(ghosts, to) {
			asked++
		}
		if slices.ContainsFunc(ghosts, func(ghost *sim.Member) bool { return lists(n, newcomer, ghost) }) {
			t.Fatal("a member that never answered is in a table")
		}
	}
	n.Join(newcomer)
	settle(t, n, 2*time.Minute)
	if asked == 0 {
		t.Error("the attack was not made")
	}
}

func TestAnAnnouncementEndsAnEclipse(t *testing.T) { withAndWithoutRoster(t, "joining", endEclipse) }

func endEclipse(t *testing.T, roster bool) {
	n := joinedWith(t, 600, 3, 0.4, roster)
	victim := n.Certify("")
	var introducers []*cert.Certificate
	for _, m := range n.Live() {
		if m.Faulty() && len(introducers) < 5 {
			introducers = append(introducers, m.Certificate)
		}
	}
	n.JoinFrom(victim, introducers)
	n.Run(10 * time.Second)
	if slices.ContainsFunc(n.Correct(), func(m *sim.Member) bool { return lists(n, victim, m) }) {
		t.Fatal("the colluders have not eclipsed their victim")
	}
	// Asking these leads nowhere: no correct member that they know has a place in
	// the victim's table. Only what they route can reach those that have.
	correct := n.Correct()
	far := slices.DeleteFunc(n.Correct(), func(m *sim.Member) bool {
		grown := core.NewTable(n.Params, victim.Certificate, slices.Concat(n.Table(victim).Neighbours(), n.Table(m).Neighbours(), []*cert.Certificate{m.Certificate}))
		return m == victim || slices.ContainsFunc(correct, func(c *sim.Member) bool { return slices.Contains(grown.Neighbours(), c.Certificate) })
	})
	for _, m := range far[:3] {
		n.Introduce(victim, m.Certificate)
		n.Run(5 * time.Second)
	}
	settle(t, n, time.Minute)
}

func TestLeavingIsRepairedAtOnce(t *testing.T) {
	n := joined(t, 120, 3, 0)
	n.Leave(n.Members[7])
	settle(t, n, 3*time.Second)
}

func TestOneTimeOutDoesNotEvict(t *testing.T) {
	n := joined(t, 20, 3, 0)
	away, tables := n.Members[3], map[*sim.Member]*core.Table{}
	for _, m := range n.Members {
		tables[m] = n.Table(m)
	}
	lost := 0
	n.OnSend = func(from, to *sim.Member, _ core.Message) {
		if from.Side != to.Side {
			lost++
		}
	}
	for range 10 {
		away.Side = 1
		n.Run(6 * time.Second)
		away.Side = 0
		n.Run(20 * time.Second)
	}
	for m, table := range tables {
		if n.Table(m) != table || lost == 0 {
			t.Fatalf("a table changed over %d lost probes", lost)
		}
	}
}

func TestNobodyCanReportAnotherGone(t *testing.T) {
	n := joined(t, 20, 6, 0)
	holder, target := n.Members[0], n.Members[1]
	impostor := n.Certify(target.Key) // even with a certificate for its key
	n.Inject(impostor, holder, &core.Bye{})
	n.Inject(impostor, holder, &core.Ask{})
	n.Run(time.Second)
	if !lists(n, holder, target) || lists(n, holder, impostor) {
		t.Error("the incumbent was displaced")
	}
}

func TestTablesHealAfterAMassCrash(t *testing.T) {
	n := joined(t, 200, 4, 0)
	for _, i := range n.Rand.Perm(200)[:60] {
		n.Crash(n.Members[i])
	}
	settle(t, n, 2*time.Minute)
}

func TestTablesHealAfterAPartition(t *testing.T) {
	for name, side := range map[string]func(*sim.Network, *sim.Member) bool{
		"at random":  func(n *sim.Network, _ *sim.Member) bool { return n.Rand.IntN(2) == 0 },
		"by key":     func(_ *sim.Network, m *sim.Member) bool { return m.Key < "\x80" },
		"one member": func(n *sim.Network, m *sim.Member) bool { return m == n.Members[5] },
	} {
		withAndWithoutRoster(t, name, func(t *testing.T, roster bool) {
			n := joinedWith(t, 100, 3, 0, roster)
			for _, m := range n.Members {
				if side(n, m) {
					m.Side = 1
				}
			}
			n.Run(10 * time.Minute)
			for _, m := range n.Members {
				if slices.ContainsFunc(n.Members, func(other *sim.Member) bool { return other.Side != m.Side && lists(n, m, other) }) {
					t.Fatal("the sides have not come apart")
				}
			}
			for _, m := range n.Members {
				m.Side = 0
			}
			settle(t, n, 2*time.Minute)
		})
	}
}

func TestSettledNeighboursExchangeOnlyDigests(t *testing.T) {
	n := joined(t, 60, 3, 0)
	n.Run(2 * time.Minute)
	probes := 0
	n.OnSend = func(from, to *sim.Member, msg core.Message) {
		if ask, ok := msg.(*core.Ask); ok && lists(n, from, to) {
			if probes++; ask.Full {
				t.Fatal("a full comparison, though nothing has changed")
			}
		}
	}
	if n.Run(time.Minute); probes == 0 {
		t.Error("no probes")
	}
}

func TestAuditsRestWhileTheRosterBearsATableOut(t *testing.T) {
	beyondProbes := func(roster bool) (messages int) {
		n := joinedWith(t, 100, 3, 0, roster)
		n.Run(3 * time.Minute)
		n.OnSend = func(from, to *sim.Member, msg core.Message) {
			if _, routed := msg.(*core.Forward); routed || !lists(n, from, to) {
				messages++
			}
		}
		n.Run(5 * time.Minute)
		return messages
	}
	if with, without := beyondProbes(true), beyondProbes(false); with == 0 || 4*with > without {
		t.Errorf("audits send %d messages with a roster, and %d without", with, without)
	}
}
