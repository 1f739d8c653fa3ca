package sim

import (
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// Circuits is clients building three-hop circuits among attackers, who all know
// at once what any of them sees.
//
// An attacker at the tip answers with an accomplice whatever slot is asked for,
// if it can get away with it. Otherwise attackers end every circuit that they are
// on and do not hold both ends of. Paths are chosen, and slots looked up, by the
// members' own code. That verification catches a false relay is taken as given.
type Circuits struct {
	Scenario
	// Each of Clients builds PerClient circuits, and starts with no guards.
	Clients, PerClient int
}

// CircuitStats are shares of the circuits built, averaged over clients.
type CircuitStats struct {
	// BothEnds is the share whose first and last relays are both attackers.
	BothEnds float64
	// Unverified is the same when clients believe their tips.
	Unverified float64
	// Passive is the same when attackers never refuse, which is f².
	Passive float64
	// Patient is the same when an attacker's guard refuses only as much as it can
	// without being dropped.
	Patient float64

	// LookedUp is the share of extensions for which the tip makes a lookup.
	LookedUp float64
	// Seen is the share in which an attacker sees that lookup.
	Seen float64
	// Guessed is the share in which it then picks the true slot from among the cover.
	Guessed float64
}

type strategy int

const (
	greedy strategy = iota
	misrouting
	passive
	patient
)

var errRefused = errors.New("refused")

// modelPath is a [pathing.Path] that attackers treat according to their strategy.
type modelPath struct {
	strategy
	random      *rand.Rand
	bySlot      map[cert.Key]*Member
	accomplices []*Member
	client      *Member
	chooser     *pathing.Chooser
	relays      []*Member
}

func (p *modelPath) Reset() { p.relays = nil }

func (p *modelPath) Extend(slot cert.Key, _ bool) error {
	next := p.bySlot[slot]
	if p.strategy == misrouting && len(p.relays) > 0 && p.relays[len(p.relays)-1].Faulty() {
		next = p.accomplices[p.random.IntN(len(p.accomplices))]
	} else if next == nil || next == p.client || slices.Contains(p.relays, next) {
		return pathing.ErrRedraw
	}
	if p.relays = append(p.relays, next); len(p.relays) < 3 || p.strategy == passive || p.captured() || !slices.ContainsFunc(p.relays, (*Member).Faulty) {
		return nil
	}
	if guard := p.relays[0]; guard.Faulty() && p.strategy == patient {
		guards := p.chooser.Guards()
		if i := slices.IndexFunc(guards, func(g pathing.Guard) bool { return g.Slot == guard.Key }); guards[i].Strikes >= pathing.MaxStrikes-1 {
			return nil
		}
	}
	return errRefused
}

func (p *modelPath) captured() bool { return p.relays[0].Faulty() && p.relays[2].Faulty() }

// Run measures each strategy, and then the lookups.
func (c Circuits) Run() (s CircuitStats) {
	c.Settled, c.Attack = true, adversary.Drop
	n := c.Build()
	bySlot := map[cert.Key]*Member{}
	for _, m := range n.Members {
		bySlot[m.Key] = m
	}
	correct, accomplices := n.Correct(), slices.DeleteFunc(n.Live(), func(m *Member) bool { return !m.Faulty() })
	for way, sum := range []*float64{greedy: &s.BothEnds, misrouting: &s.Unverified, passive: &s.Passive, patient: &s.Patient} {
		for i := range c.Clients {
			p := &modelPath{strategy: strategy(way), random: n.Rand, bySlot: bySlot, accomplices: accomplices, client: correct[i%len(correct)]}
			p.chooser = pathing.NewChooser(n.Rand, nil)
			built, captured, group := 0, 0, pathing.NewestGroup(n.Table(p.client).Neighbours())
			for attempts := 0; built < c.PerClient && attempts < 100*c.PerClient; attempts++ {
				if _, err := p.chooser.Build(p, 3, group, ""); err == nil {
					if built++; p.captured() {
						captured++
					}
				}
			}
			*sum += float64(captured) / float64(max(1, built)*c.Clients)
			c.Progress.Report("building", way*c.Clients+i+1, 4*c.Clients)
		}
	}
	c.watch(n, &s)
	return s
}

// watch has correct tips, with nothing cached, each seek one slot.
func (c Circuits) watch(n *Network, s *CircuitStats) {
	seen, correct := map[cert.Key]bool{}, n.Correct()
	n.OnSend = func(_, to *Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok && to.Faulty() {
			seen[f.Target] = true
		}
	}
	for range c.Clients {
		tip := pick(n, correct)
		table := n.Table(tip)
		slot := pathing.Draw(n.Rand, pathing.NewestGroup(table.Neighbours()))
		if pathing.Known(table, slot) != nil {
			continue
		}
		clear(seen)
		for _, key := range pathing.Cover(n.Rand, table, slot) {
			_, _ = n.Start(tip, core.Request{Kind: core.Query, Target: key}) // none is over a limit
		}
		n.Run(requestLimit)
		if s.LookedUp++; seen[slot] {
			s.Seen++
			s.Guessed += 1 / float64(len(seen))
		}
	}
	all := float64(c.Clients)
	s.LookedUp, s.Seen, s.Guessed = s.LookedUp/all, s.Seen/all, s.Guessed/all
}
