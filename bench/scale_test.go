package bench

import (
	"testing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// Real hosts do not fit in memory by the ten thousand, so this is the simulator.
func TestScale(t *testing.T) {
	measuring(t, false)
	for _, size := range []int{1000, 10_000} {
		lookups := func(shortcuts bool) sim.LookupStats {
			cfg := sim.Config{Params: cert.DefaultParams(), Seed: 1, Shortcuts: shortcuts}
			return must(sim.Scenario{Config: cfg, Nodes: size, Settled: true}.Lookups(2000))
		}
		short, routed := lookups(true), lookups(false)
		note("Among %d members a lookup takes %.0f ms, %.0f requests and %.1f dials. Without shortcuts it takes %.0f ms and %.0f requests.",
			size, short.Milliseconds, short.Messages, short.Dials, routed.Milliseconds, routed.Messages)
	}
}
