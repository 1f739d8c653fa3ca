package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// MulticastStats are figures over multicasts by a correct member.
type MulticastStats struct {
	// Success is the share of the correct members of the range that are reached.
	Success float64
	// Messages is what correct members send, for each member of the range.
	Messages float64
	// Hops is the mean length of the first path to a member.
	Hops float64
	// Duplicates and Outside count deliveries that must not happen.
	Duplicates, Outside int
}

// Multicasts measures count multicasts, each to a random run of width members.
func (s Scenario) Multicasts(count, width int) (MulticastStats, error) {
	if width < 1 || width > s.Nodes {
		return MulticastStats{}, fmt.Errorf("--range is %d, and must be between 1 and the %d nodes", width, s.Nodes)
	}
	var (
		stats         MulticastStats
		keys          core.Range
		reached       map[*Member]bool
		wanted, heard int
	)
	n := s.Build()
	n.OnSend = func(from, _ *Member, msg core.Message) {
		if f, ok := msg.(*core.Forward); ok && f.Kind == core.Multicast && !from.Faulty() {
			stats.Messages++
		}
	}
	var id uint64
	n.OnDelivery = func(at *Member, d core.Delivery) {
		switch {
		case !(core.Range{Lo: d.Target, Hi: d.End}).Contains(at.Key):
			stats.Outside++
		case id != 0 && d.ID != id: // an earlier one, which a liar has replayed to a member that it missed
		case reached[at]:
			stats.Duplicates++
		default:
			reached[at] = true
			stats.Hops += float64(d.Hops)
		}
	}

	var ring, correct []*Member
	for i := range count {
		redraw := s.Settled && redraws(i, count)
		if redraw {
			n.CorruptShare(s.Faulty)
		}
		if i == 0 || redraw || s.Churn > 0 {
			ring, correct = n.Live(), n.Correct()
			slices.SortFunc(ring, func(a, b *Member) int { return compareKeys(a.Certificate, b.Certificate) })
		}
		first := n.Rand.IntN(len(ring))
		keys = core.Range{Lo: ring[first].Key, Hi: ring[(first+width-1)%len(ring)].Key}
		id, reached = 0, map[*Member]bool{}
		var err error
		id, err = n.Start(pick(n, correct), core.Request{Kind: core.Multicast, Target: keys.Lo, End: keys.Hi})
		if err != nil {
			return MulticastStats{}, err
		}
		s.run(n, max(time.Second, 20*n.Latency), func(*Member) bool { return false })
		for j := range width {
			if m := ring[(first+j)%len(ring)]; !m.Faulty() && (!m.gone || reached[m]) {
				wanted++
				if reached[m] {
					heard++
				}
			}
		}
		s.Progress.Report("multicasting", i+1, count)
	}
	stats.Success = float64(heard) / float64(max(1, wanted))
	stats.Hops /= float64(max(1, heard))
	stats.Messages /= float64(count * width)
	return stats, nil
}
