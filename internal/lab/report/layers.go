package report

import (
	"fmt"

	"gonum.org/v1/plot"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is the charts of the layers around the overlay.

var fewFaulty = []float64{0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3}

func risingChart(title, y string) chart {
	c := newChart(title, shareLabel, y)
	c.X.Tick.Marker, c.Y.Min, c.Legend.Top, c.Legend.YOffs = ticks(0, 0.1, 0.2, 0.3), 0, true, 0
	return c
}

func circuits(o Options) (figure, error) {
	results, err := sweep(o, "circuits", 1, fewFaulty, func(_ int, f float64) (sim.CircuitStats, error) {
		return sim.Circuits{
			Scenario: o.scenario(6, f, adversary.Collude, true), Clients: o.size(1000, 10), PerClient: o.size(200, 20),
		}.Run(), nil
	})
	line := func(c chart, label string, ink int, y func(sim.CircuitStats) float64) {
		c.measured(label, inks[ink], points(fewFaulty, results[0], y))
	}
	ends, leaks := risingChart("Both ends the attackers'", "circuits"), risingChart("What lookups leak", "extensions")
	line(ends, "not verified", 3, func(s sim.CircuitStats) float64 { return s.Unverified })
	line(ends, "verified, the worst attack", 2, func(s sim.CircuitStats) float64 { return s.Worst })
	line(ends, "verified", 0, func(s sim.CircuitStats) float64 { return s.BothEnds })
	ends.reference("f²", grey, points(fewFaulty, fewFaulty, func(f float64) float64 { return f * f }))
	line(leaks, "an attacker sees the lookup", 2, func(s sim.CircuitStats) float64 { return s.Seen })
	line(leaks, "and guesses the slot", 0, func(s sim.CircuitStats) float64 { return s.Guessed })
	leaks.Y.Max = 1.25
	leaks.Y.Tick.Marker = ticks(0, 0.25, 0.5, 0.75, 1)
	return figure{Name: "circuits", Title: "Circuits under attack", plots: []*plot.Plot{ends.Plot, leaks.Plot},
		Caption: "Attackers misroute, refuse and watch. A patient guard refuses only as often as it can without being dropped."}, err
}

func admission(o Options) (figure, error) {
	f := figure{Name: "admission", Title: "Open admission under a Sybil attack",
		Caption: "One run with the paper's settings, 15% of the participants attacking. A run ends when the attackers pass half."}
	for i, title := range []string{"Self-Registration", "SRJE, as in the paper", "SRJE with proofs (ours)"} {
		run := sim.DefaultAdmission()
		run.Seed, run.Evaluate, run.Proofs = o.Seed, i > 0, i > 1
		history := run.History()
		times := make([]float64, len(history))
		for j, census := range history {
			times[j] = census.Time
		}
		c := newChart(title, "time", "nodes")
		c.X.Min, c.X.Max, c.Y.Min, c.Y.Max, c.Legend.Top, c.Legend.YOffs = 0, 4500, 0, 600, true, 0
		c.trace("honest", blue, points(times, history, func(c sim.Census) float64 { return c.Honest }))
		c.trace("attackers'", vermilion, points(times, history, func(c sim.Census) float64 { return c.Malicious }))
		f.plots = append(f.plots, c.Plot)
	}
	return f, nil
}

func multipath(o Options) (figure, error) {
	thresholds := []int{10, 7, 5}
	results, err := sweep(o, "multipath", len(thresholds), fewFaulty, func(s int, f float64) (sim.MultipathStats, error) {
		return sim.Multipath{Seed: o.Seed, Overlay: "byzskip", Nodes: o.size(1000, 200), Links: 1, Params: cert.DefaultParams(),
			Shares: 10, Threshold: thresholds[s], Faulty: f, Trials: o.size(2000, 20)}.Run(nil), nil
	})
	agreed, taken := risingChart("One attempt succeeds", "attempts"), risingChart("One attempt is intercepted", "")
	agreed.Legend.Left, agreed.Y.Max, taken.Y.Max = false, 1, 1
	for i, t := range thresholds {
		label := fmt.Sprint(t, " of 10")
		agreed.measured("", inks[i], points(fewFaulty, results[i], func(s sim.MultipathStats) float64 { return s.Success }))
		taken.measured(label, inks[i], points(fewFaulty, results[i], func(s sim.MultipathStats) float64 { return s.Intercepted }))
	}
	return figure{Name: "multipath", Title: "Key agreement over many paths", plots: []*plot.Plot{agreed.Plot, taken.Plot},
		Caption: "Ten shares each way. Faulty relays keep the shares that they are given, and pool them."}, err
}
