package report

import (
	"fmt"
	"image/color"
	"math"

	"gonum.org/v1/plot"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

var (
	shares       = []float64{0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6}
	redundancies = []int{6, 4, 2}
	inks         = []color.Color{blue, green, orange, vermilion, purple}
)

const shareLabel = "share of faulty members, f"

func (o Options) scenario(k int, faulty float64, attack adversary.Attack, detours bool) sim.Scenario {
	cfg := sim.Config{Params: cert.Params{K: k, Alphabet: 2}, Seed: o.Seed, Attack: attack, NoDetours: !detours}
	return sim.Scenario{Config: cfg, Nodes: o.size(1000, 200), Faulty: faulty, Settled: true}
}

func success(s sim.LookupStats) float64 { return s.Success }

func shareChart(title, y string) chart {
	c := newChart(title, shareLabel, y)
	c.X.Tick.Marker, c.Y.Tick.Marker, c.Y.Min, c.Y.Max = ticks(shares...), ticks(0, 0.2, 0.4, 0.6, 0.8, 1), 0, 1
	return c
}

func delivery(o Options) (figure, error) {
	lookups, n := o.size(4000, 80), len(redundancies)
	results, err := sweep(o, "delivery", 2*n, shares, func(s int, f float64) (sim.LookupStats, error) {
		return o.scenario(redundancies[s%n], f, adversary.Drop, s >= n).Lookups(lookups)
	})
	plain, detours := shareChart("As in the paper", "lookups delivered"), shareChart("With detours", "")
	for i, k := range redundancies {
		plain.measured(fmt.Sprint("k = ", k), inks[i], points(shares, results[i], success))
		detours.measured(fmt.Sprint("k = ", k), inks[i], points(shares, results[n+i], success))
		bound := points(shares, shares, func(f float64) float64 { return math.Pow(1-math.Pow(f, float64(k)), results[i][0].Levels) })
		plain.reference("", inks[i], bound)
	}
	plain.reference("bound (1−f^k)^h", grey, nil)
	return figure{Name: "delivery", Title: "Delivery for each k", plots: []*plot.Plot{plain.Plot, detours.Plot}, Caption: fmt.Sprintf(
		"%d lookups of a correct member's key among %d members, of which the faulty drop everything. "+
			"The dashed lines are the paper's lower bound, with h the mean height of a table.",
		lookups, o.size(1000, 200))}, err
}

func baselines(o Options) (figure, error) {
	lookups, labels := o.size(4000, 80), []string{"ByzSkip, k = 6", "ByzSkip, k = 4", "S/Kademlia, 8 paths", "plain skip graph"}
	f := figure{Name: "baselines", Title: "Beside other overlays",
		Caption: "ByzSkip has its detours. The baselines have perfect tables and unlimited time: " +
			"S/Kademlia steps over a silent member, which is why droppers hardly hurt it, while colluders lead its paths astray."}
	for _, attack := range []struct {
		adversary.Attack
		title string
	}{{adversary.Collude, "Against colluders"}, {adversary.Drop, "Against droppers"}} {
		title := "baselines against " + attack.String()
		results, err := sweep(o, title, len(labels), shares, func(s int, share float64) (sim.LookupStats, error) {
			switch scenario := o.scenario(redundancies[s%2], share, attack.Attack, true); s {
			case 2:
				return scenario.SKademliaLookups(lookups), nil
			case 3:
				return scenario.SkipGraphLookups(lookups), nil
			default:
				return scenario.Lookups(lookups)
			}
		})
		if err != nil {
			return f, err
		}
		c := shareChart(attack.title, "lookups delivered")
		for i, label := range labels {
			c.measured(label, inks[i], points(shares, results[i], success))
		}
		f.plots = append(f.plots, c.Plot)
	}
	return f, nil
}

func scaling(o Options) (figure, error) {
	sizes := []float64{100, 300, 1000, 3000, 10000, 30000, 100000}[:o.size(7, 3)]
	results, err := sweep(o, "scaling", len(redundancies), sizes, func(s int, n float64) (sim.LookupStats, error) {
		scenario := o.scenario(redundancies[s], 0, adversary.Drop, false)
		scenario.Nodes = int(n)
		return scenario.Lookups(o.size(1000, 40))
	})
	f := figure{
		Name: "scaling", Title: "Cost against size",
		Caption: "With no faults and no detours. A straight line on these axes is logarithmic growth.",
	}
	for _, measure := range []struct {
		title string
		y     func(sim.LookupStats) float64
	}{
		{"Hops", func(s sim.LookupStats) float64 { return s.Hops }},
		{"Messages a lookup", func(s sim.LookupStats) float64 { return s.Messages }},
		{"Members in a table", func(s sim.LookupStats) float64 { return s.Table }},
	} {
		c := newChart(measure.title, "members", "")
		c.X.Scale, c.X.Tick.Marker, c.Y.Min, c.Legend.Top, c.Legend.YOffs = plot.LogScale{}, ticks(100, 1000, 10000, 100000), 0, true, 0
		for i, k := range redundancies {
			c.measured(fmt.Sprint("k = ", k), inks[i], points(sizes, results[i], measure.y))
		}
		f.plots = append(f.plots, c.Plot)
	}
	return f, err
}

func multicast(o Options) (figure, error) {
	width := o.size(200, 50)
	results, err := sweep(o, "multicast", len(redundancies), shares, func(s int, f float64) (sim.MulticastStats, error) {
		return o.scenario(redundancies[s], f, adversary.Drop, false).Multicasts(o.size(120, 8), width)
	})
	reach, cost := shareChart("Reach", "correct members reached"), newChart("Cost", shareLabel, "messages a member")
	cost.X.Tick.Marker, cost.Y.Min, cost.Legend.Top, cost.Legend.Left, cost.Legend.YOffs = ticks(shares...), 0, true, false, 0
	for i, k := range redundancies {
		reach.measured(fmt.Sprint("k = ", k), inks[i], points(shares, results[i], func(s sim.MulticastStats) float64 { return s.Success }))
		cost.measured(fmt.Sprint("k = ", k), inks[i], points(shares, results[i], func(s sim.MulticastStats) float64 { return s.Messages }))
	}
	return figure{Name: "multicast", Title: "Range multicast", plots: []*plot.Plot{reach.Plot, cost.Plot},
		Caption: fmt.Sprintf("To a range of %d members. The faulty drop everything, so they also send nothing.", width)}, err
}
