package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

func simPlaces() *cobra.Command {
	var e sim.Places
	const short = "Measure how many owners of a chosen record an attacker gets by coming and going"
	c := experiment("places", short, &e.Seed, func(p sim.Progress) (sim.PlaceStats, error) {
		e.Progress = p
		if err := e.Validate(); err != nil {
			return sim.PlaceStats{}, err
		}
		return e.Run(), nil
	}, func(w io.Writer, s sim.PlaceStats) {
		fmt.Fprintf(w, "All owners:  in %d of %d runs\nMost owners: %d in any run, and %.1f on average, of %.1f\n"+
			"The authority's rule gave out the places. The attacker had a round each minute, "+
			"and those that could draw nothing were skipped.\n", s.Captured, s.Runs, s.Most, s.Mean, s.Owners)
	})
	flags := c.Flags()
	flags.IntVar(&e.Nodes, "nodes", 1000, "members, correct and faulty")
	shapeFlags(flags, &e.Params)
	shareFlag(flags, &e.Faulty, "faulty", 0.3, "the share of them that the attacker may have at once")
	shareFlag(flags, &e.Churn, "churn", 0.01, "the share of correct members that leave and are replaced each day")
	flags.IntVar(&e.Days, "days", 30, "how long the attacker comes and goes")
	flags.IntVar(&e.Runs, "runs", 1000, "how many networks, each with one chosen record")
	flags.BoolVar(&e.Redraw, "redraw", false, "a control: every newcomer draws, and none inherits")
	return c
}
