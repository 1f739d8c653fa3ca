package bench

import (
	"testing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// Real hosts do not fit in memory by the ten thousand, so this is the simulator.
// On equal links, a lookup's time is proportional to its hops.
func TestScale(t *testing.T) {
	measuring(t, false)
	for i, params := range []cert.Params{tunedParams(), cert.DefaultParams()} {
		var hops []float64
		for _, size := range []int{100, 1000, 10_000} {
			scenario := sim.Scenario{Config: sim.Config{Params: params, Seed: 1}, Nodes: size, Settled: true}
			hops = append(hops, must(scenario.Lookups(2000)).Hops)
		}
		note("%s takes %.2f hops among 100, 1,000 and 10,000 members.", contestants[1+i], hops)
	}
}
