package sim

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

const (
	// draws is how often the faulty members are drawn anew over settled tables,
	// so that a result does not hang on one lucky or unlucky set.
	draws = 40
	// lookupSpacing keeps many lookups in flight, as a busy network would.
	lookupSpacing = 10 * time.Millisecond
	// requestLimit is longer than any request can take.
	requestLimit = 10 * time.Second
)

// LookupStats are means over lookups of a correct member's key by another.
type LookupStats struct {
	// Success is the share of lookups that reach the member.
	Success float64
	// Hops is the length of the first path to reach it.
	Hops float64
	// Messages counts the requests that correct members send, and no answers.
	Messages float64
	// Table is the number of distinct members in a correct member's table.
	Table float64

	// Answered is the share of lookups that end with the member's answer in hand.
	Answered float64
	// Milliseconds is the time until a lookup ends, with all its owners' answers if they come.
	Milliseconds float64 `json:",omitempty"`
	// Dials counts the connections that shortcuts open.
	Dials float64 `json:",omitempty"`
	// Levels is the height h in the paper's bound, (1-f^k)^h.
	Levels float64 `json:",omitempty"`
	// JoinMessages is the cost of a join; see [JoinCost].
	JoinMessages float64 `json:",omitempty"`
}

// Lookups measures count lookups over ByzSkip.
func (s Scenario) Lookups(count int) (LookupStats, error) {
	type trial struct {
		origin, target *Member
		reached        bool
		began          time.Duration
	}
	var sum LookupStats
	trials, busy := map[uint64]*trial{}, map[*Member]int{}
	s.Roster = s.Roster || s.Shortcuts
	n := s.Build()
	n.OnSend = func(from, _ *Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok && f.Kind == core.Query && !from.Faulty() {
			sum.Messages++
		}
	}
	n.OnDelivery = func(at *Member, d core.Delivery) {
		if t := trials[d.ID]; t != nil && t.target == at && !t.reached {
			t.reached = true
			sum.Success++
			sum.Hops += float64(d.Hops)
		}
	}
	n.OnResult = func(_ *Member, r core.Result) {
		t := trials[r.ID]
		if t == nil {
			return
		}
		sum.Milliseconds += (n.elapsed - t.began).Seconds() * 1000
		busy[t.origin]--
		busy[t.target]--
		if slices.ContainsFunc(r.Answers, func(a *core.Answer) bool { return a.Responder == t.target.Certificate }) {
			sum.Answered++
		}
	}

	correct := n.Correct()
	for i := range count {
		switch {
		case s.Settled && redraws(i, count):
			n.Run(requestLimit)
			n.CorruptShare(s.Faulty)
			correct = n.Correct()
		case s.Churn > 0: // a program waits for its join before it looks anything up
			correct = slices.DeleteFunc(n.Correct(), func(m *Member) bool { return m.core.Searching() && len(n.Table(m).Levels()) == 1 })
		}
		t := &trial{began: n.elapsed}
		t.origin, t.target = pickPair(n, correct)
		id, err := n.Start(t.origin, core.Request{Kind: core.Query, Target: t.target.Key, Service: "sim"})
		if err != nil {
			return LookupStats{}, err
		}
		trials[id] = t
		busy[t.origin]++
		busy[t.target]++
		sum.Table += float64(len(n.Table(t.origin).Neighbours()))
		sum.Levels += float64(len(n.Table(t.origin).Levels()))
		s.run(n, lookupSpacing, func(m *Member) bool { return busy[m] > 0 })
		s.Progress.Report("looking up", i+1, count)
	}
	n.Run(requestLimit)

	sum.Dials = float64(n.dials)
	stats := sum.mean(count)
	if !s.Settled {
		stats.JoinMessages = JoinCost(n, 10)
	}
	return stats, nil
}

// redraws reports whether the faulty members are drawn anew before the i-th trial.
func redraws(i, count int) bool { return i > 0 && i%max(1, count/draws) == 0 }

func pickPair(n *Network, from []*Member) (a, b *Member) {
	for a == b {
		a, b = pick(n, from), pick(n, from)
	}
	return a, b
}

// mean turns sums over count lookups into means.
func (sum LookupStats) mean(count int) LookupStats {
	all := float64(count)
	return LookupStats{
		Success:  sum.Success / all,
		Hops:     sum.Hops / max(1, sum.Success),
		Messages: sum.Messages / all,
		Table:    sum.Table / all,
		Answered: sum.Answered / all,
		Levels:   sum.Levels / all,

		Milliseconds: sum.Milliseconds / all,
		Dials:        sum.Dials / all,
	}
}
