package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

func simCatalogues() *cobra.Command {
	type result struct {
		sim.CatalogueStats
		method
	}
	var f scenarioFlags
	var e sim.Catalogues
	c := experiment("catalogues", "Measure what announcing costs with many publishers", &f.Seed, func(p sim.Progress) (r result, err error) {
		if f.tables == "auto" {
			f.tables = "joined"
		}
		e.Scenario, r.method, err = f.scenario(p, 1)
		if err == nil {
			err = e.Validate()
		}
		if err == nil {
			r.CatalogueStats = e.Run()
		}
		return r, err
	}, func(w io.Writer, r result) {
		fmt.Fprintf(w, "First:    %.2f bytes for each owner of a block\nAgain:    %.2f\nRestart:  %.2f for each block of that owner\n"+
			"Join:     %.2f for each block of the newcomer, which serves %.4f of its own\nFound:    %.4f\n",
			r.First, r.Again, r.Restart, r.Join, r.Taken, r.Found)
		for _, l := range r.Lookups {
			fmt.Fprintf(w, "Lookup:   %.1f µs of this machine's time, with %d publishing\n", l.Microseconds, l.Publishers)
		}
		fmt.Fprintln(w, r.method)
	})
	c.Flags().IntVar(&e.Publishers, "publishers", 10, "how many correct members announce")
	c.Flags().IntVar(&e.Blocks, "blocks", 10000, "how many blocks each of them has")
	return f.add(c)
}
