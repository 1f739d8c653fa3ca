package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// attackOrWorst is an attack's flag that also takes "worst", and the attacks that only this experiment makes.
type attackOrWorst struct {
	*adversary.Attack
	worst bool
}

func (a *attackOrWorst) Set(name string) error {
	a.worst = name == "worst"
	if a.worst {
		return nil
	}
	if named := adversary.Attack(name); named.OnlySimulated() {
		*a.Attack = named
		return nil
	}
	if err := a.Attack.Set(name); err != nil {
		return fmt.Errorf("%w, or grind, thin, relay or worst", err)
	}
	return nil
}

func simRecords() *cobra.Command {
	type result struct {
		sim.RecordStats
		method
	}
	var f scenarioFlags
	var attack attackOrWorst
	var count int
	var readers, overlay string
	c := experiment("records", "Measure the share of records put that a reader gets", &f.Seed, func(p sim.Progress) (r result, err error) {
		if overlay == "skademlia" {
			if f.Loss > 0 || f.Churn > 0 || f.tables == "joined" {
				return r, errors.New("the baseline has perfect tables and links: leave out --loss, --churn and --tables")
			}
			f.tables = "settled"
		}
		// Which tables an experiment starts from depends on its attack.
		against := func(a adversary.Attack) (sim.Records, method, error) {
			flags := f
			flags.Attack = a
			scenario, m, err := flags.scenario(p, 1)
			records := sim.Records{Scenario: scenario, Count: count, Clients: readers == "clients"}
			return records, m, cmp.Or(err, records.Validate())
		}
		if _, _, err := against(f.Attack); err != nil {
			return r, err
		}
		measure := func(a adversary.Attack) sim.RecordStats {
			records, _, _ := against(a) // no attack makes valid flags invalid
			if overlay == "skademlia" {
				return records.SKademlia()
			}
			return records.Run()
		}
		if attack.worst {
			r.RecordStats = sim.Worst(measure)
		} else {
			r.RecordStats = measure(f.Attack)
		}
		_, r.method, err = against(r.Attack)
		return r, err
	}, func(w io.Writer, r result) {
		fmt.Fprintf(w, "Found:        %.5f, against %s\nAcknowledged: %.5f\n"+
			"Lost:         %.5f are acknowledged, and held by no correct member\n",
			r.Found, r.Attack, r.Acknowledged, r.Lost)
		if r.Withdrawn > 0 {
			fmt.Fprintf(w, "Still served: %.5f of %d withdrawn blocks, by a correct owner after two minutes\n"+
				"Still named:  %.5f of them by findprovs, and %.5f to a download\n", r.StillServed, r.Withdrawn, r.StillNamed, r.StillTried)
		}
		fmt.Fprintln(w, r.method)
		if r.Attack == adversary.Grind {
			fmt.Fprintf(w, "Only the %d records that the attackers chose were put.\n", r.Count)
		}
	})
	c.Flags().IntVar(&count, "records", 2000, "how many to put and read: providers and IPNS names in turn")
	c.Flags().BoolVar(&f.Shortcuts, "shortcuts", true, "ask the roster's owners directly; without it, only when routing has failed")
	choiceFlag(c.Flags(), "readers", "who puts and reads", func(w string) { readers = w }, "members", "clients")
	choiceFlag(c.Flags(), "overlay", "ours, or a baseline with 20 copies", func(w string) { overlay = w }, "byzskip", "skademlia")
	flag := f.add(c).Flags().Lookup("attack")
	attack.Attack = &f.Attack
	flag.Value, flag.Usage = &attack, flag.Usage+"; also grind, thin or relay; worst tries each, and gives the lowest"
	return c
}
