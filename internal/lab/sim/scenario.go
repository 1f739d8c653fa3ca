package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

const (
	// joinSpacing is short beside a join, so that some tens overlap.
	joinSpacing = 50 * time.Millisecond
	settleLimit = 10 * time.Minute
)

// Progress is told how far a long run has come. It may be nil.
type Progress func(task string, done, total int)

// Report calls p, if there is one.
func (p Progress) Report(task string, done, total int) {
	if p != nil {
		p(task, done, total)
	}
}

// A Scenario is a network to build and then experiment on.
type Scenario struct {
	Config
	Nodes int
	// Faulty is the share of members that are Byzantine.
	Faulty float64
	// Settled starts from the tables of the definition, which then never change.
	// Otherwise members really join, among the faulty ones, and keep their tables up.
	Settled bool
	// Churn is the share of members that crash, and are replaced, each minute.
	Churn    float64
	Progress Progress
}

// Validate reports what is wrong with the scenario, in its flags' words.
func (s Scenario) Validate() error {
	switch {
	case s.Nodes < 2 || s.Nodes > 1<<24:
		return fmt.Errorf("--nodes is %d, and must be between 2 and %d", s.Nodes, 1<<24)
	case !(s.Faulty >= 0) || float64(s.Nodes)*(1-s.Faulty) < 1.5:
		return fmt.Errorf("--faulty is %v: it is a share, such as 0.3, and must leave two members correct", s.Faulty)
	case !(s.Loss >= 0 && s.Loss < 1):
		return fmt.Errorf("--loss is %v: it is a share, at least 0 and less than 1", s.Loss)
	case !(s.Churn >= 0 && s.Churn <= 1):
		return fmt.Errorf("--churn is %v: it is a share, between 0 and 1", s.Churn)
	case s.Latency < 0:
		return errors.New("--latency is negative")
	case s.Churn > 0 && s.Settled:
		return errors.New("--churn needs --tables joined: settled tables never change")
	}
	return s.Params.Validate()
}

// Build returns the scenario's network, once its joins have settled or have had
// ten minutes to.
func (s Scenario) Build() *Network {
	n := New(s.Config)
	for range s.Nodes {
		n.Certify("")
	}
	s.start(n, n.draw(s.Faulty))
	return n
}

// start brings up the certified members. Faulty has places in [Network.Members].
func (s Scenario) start(n *Network, faulty []int) {
	if s.Settled {
		for _, i := range faulty {
			n.Corrupt(n.Members[i])
		}
		n.Fix()
		return
	}
	for i, m := range n.Members {
		if slices.Contains(faulty, i) {
			n.Corrupt(m)
		}
		n.Join(m)
		n.Run(joinSpacing)
		s.Progress.Report("joining", i+1, s.Nodes)
	}
	limit := settleLimit
	if s.Loss > 0 || s.Faulty > 0 && s.Attack == adversary.Flap {
		limit = time.Minute // some table is always in repair
	}
	n.Settle(limit)
}

// run advances the clock by d, with the scenario's churn, sparing those in use.
func (s Scenario) run(n *Network, d time.Duration, spare func(*Member) bool) {
	for due := s.Churn * float64(s.Nodes) * d.Minutes(); n.Rand.Float64() < due; due-- {
		live := n.Live()
		if old := live[n.Rand.IntN(len(live))]; !spare(old) {
			n.Crash(old)
			m := n.Certify("")
			if old.Faulty() {
				n.Corrupt(m)
			}
			n.Join(m)
		}
	}
	n.Run(d)
}

// JoinCost has some more correct members join, one at a time, and returns the
// mean number of messages: all to and from the newcomer until its table is
// complete and its announcements have landed, and two for the authority.
func JoinCost(n *Network, joins int) float64 {
	defer func(observer func(from, to *Member, msg core.Message)) { n.OnSend = observer }(n.OnSend)
	messages := 2 * joins
	for range joins {
		m := n.Certify("")
		n.OnSend = func(from, to *Member, msg core.Message) {
			if f, ok := msg.(*core.Forward); from == m || to == m || ok && f.Origin == m.Certificate {
				messages++
			}
		}
		n.Join(m)
		graph := n.Graph()
		n.RunUntil(time.Second, time.Minute, func() bool { return graph.Matches(n.Table(m)) && !m.core.Searching() })
		n.Run(2 * time.Second)
	}
	return float64(messages) / float64(joins)
}

func compareKeys(a, b *cert.Certificate) int { return cmp.Compare(a.Key, b.Key) }

func pick(n *Network, from []*Member) *Member { return from[n.Rand.IntN(len(from))] }
