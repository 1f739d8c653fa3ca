package report

import (
	"fmt"

	"gonum.org/v1/plot"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

func found(o Options) (figure, error) {
	count, faulty := o.size(1000, 6), []float64{0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9}
	attacks := []adversary.Attack{adversary.Twin, adversary.Collude, adversary.Drop}[:o.size(3, 1)]
	const members, clients, baseline = 0, 1, 2
	results, err := sweep(o, "records", 3, faulty, func(s int, f float64) (float64, error) {
		least := 1.0
		for _, attack := range attacks {
			r := sim.Records{Scenario: o.scenario(6, f, attack, true), Count: count, Clients: s == clients}
			if s == baseline {
				least = min(least, r.SKademlia().Found)
			} else {
				least = min(least, r.Run().Found)
			}
		}
		return least, nil
	})
	if err != nil {
		return figure{}, err
	}
	for i := range faulty {
		results[members][i] = min(results[members][i], results[clients][i])
	}
	c, same := shareChart("Records found", "share of records put"), func(share float64) float64 { return share }
	c.X.Tick.Marker = ticks(faulty...)
	c.measured("Skipstone, 18 copies: the worse of members and clients", blue, points(faulty, results[members], same))
	c.measured("S/Kademlia, 20 copies and 8 paths", orange, points(faulty, results[baseline], same))
	return figure{Name: "records", Title: "Records found", plots: []*plot.Plot{c.Plot}, Caption: fmt.Sprintf(
		"%d records are put and read among %d members. Each point is the lowest under the attacks %v. "+
			"S/Kademlia has perfect tables and unlimited time, "+
			"and is spared the attacks on names and on clients.", count, o.size(1000, 200), attacks)}, nil
}
