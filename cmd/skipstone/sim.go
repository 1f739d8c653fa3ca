package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os/signal"
	"runtime/debug"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/report"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// maxJoined is the size up to which members really join unless told otherwise.
const maxJoined = 2000

func simCommand() *cobra.Command {
	c := group("sim", "Run the protocol code in a seeded simulator",
		simRecords(), simCatalogues(), simPlaces(), simLookup(), simMulticast(), simHeal(),
		simCircuits(), simAdmission(), simMultipath(), simReport())
	c.PersistentPreRun = func(*cobra.Command, []string) {
		signal.Reset()          // there is nothing to clean up, so end at once
		debug.SetGCPercent(150) // nearly all that a simulation allocates stays live
	}
	return c
}

// progress prints a line every few seconds, so a short run prints none.
func progress(c *cobra.Command) sim.Progress {
	var mu sync.Mutex
	last := time.Now()
	return func(task string, done, total int) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(last) > 3*time.Second {
			last = time.Now()
			fmt.Fprintf(c.ErrOrStderr(), "%s: %d of %d\n", task, done, total)
		}
	}
}

// experiment returns a command that prints what run measures: as JSON, or by show.
func experiment[T any](use, short string, seed *uint64, run func(sim.Progress) (T, error), show func(io.Writer, T)) *cobra.Command {
	c := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs}
	c.Flags().Uint64Var(seed, "seed", 1, "one seed always gives one result")
	asJSON := jsonFlag(c)
	c.RunE = func(c *cobra.Command, _ []string) error {
		result, err := run(progress(c))
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(c, result)
		}
		show(c.OutOrStdout(), result)
		return nil
	}
	return c
}

// scenarioFlags are those of every experiment on the overlay.
type scenarioFlags struct {
	sim.Scenario
	tables  string
	detours bool
}

// method says what a run has taken as given.
type method struct {
	// Signatures is always "modelled".
	Signatures string
	// Tables is "joined" or "settled".
	Tables string
}

func (m method) String() string {
	if m.Tables == "settled" {
		return "Signatures were modelled. Tables started settled, without joins."
	}
	return "Signatures were modelled. Tables came from real joins."
}

func (f *scenarioFlags) add(c *cobra.Command) *cobra.Command {
	f.Attack = adversary.Drop
	flags := c.Flags()
	flags.IntVar(&f.Nodes, "nodes", 1000, "members, correct and faulty")
	shapeFlags(flags, &f.Params)
	shareFlag(flags, &f.Faulty, "faulty", 0, "the share of them that are Byzantine")
	flags.Var(&f.Attack, "attack", "what those do: "+adversary.SimulatedNames)
	flags.BoolVar(&f.detours, "detours", true, "try again from other neighbours when answers are missing")
	durationFlag(flags, &f.Latency, "latency", 50*time.Millisecond, "the mean one-way delay of a link")
	shareFlag(flags, &f.Loss, "loss", 0, "the share of messages that are lost")
	shareFlag(flags, &f.Churn, "churn", 0, "the share of members that crash and are replaced each minute")
	tablesHelp := fmt.Sprintf("auto joins up to %d members if anything could spoil a join, and else starts settled", maxJoined)
	choiceFlag(flags, "tables", tablesHelp,
		func(w string) { f.tables = w }, "auto", "joined", "settled")
	return c
}

func (f *scenarioFlags) scenario(p sim.Progress, trials int) (sim.Scenario, method, error) {
	s, m := f.Scenario, method{"modelled", f.tables}
	if m.Tables == "auto" {
		spoilt := s.Loss > 0 || s.Faulty > 0 && s.Attack != adversary.Drop && s.Attack != adversary.Stall
		m.Tables = "settled"
		if s.Churn > 0 || spoilt && s.Nodes <= maxJoined {
			m.Tables = "joined"
		}
	}
	s.Settled, s.NoDetours, s.Progress = m.Tables == "settled", !f.detours, p
	if s.Attack == adversary.Withholding {
		return s, m, errors.New("the simulator moves no blocks, so there is nothing to withhold: " +
			"try `skipstone devnet up --attack withhold`")
	}
	if trials < 1 {
		return s, m, errors.New("--lookups must be at least 1")
	}
	return s, m, s.Validate()
}

func simLookup() *cobra.Command {
	type result struct {
		sim.LookupStats
		method
	}
	var f scenarioFlags
	var lookups int
	var overlay string
	c := experiment("lookup", "Measure lookups of a correct member's key", &f.Seed, func(p sim.Progress) (r result, err error) {
		if overlay != "byzskip" {
			if f.Loss > 0 || f.Churn > 0 || f.tables == "joined" || f.Shortcuts {
				return r, errors.New("the baselines have perfect tables and links: leave out --loss, --churn, --tables and --shortcuts")
			}
			f.tables = "settled"
		}
		var s sim.Scenario
		switch s, r.method, err = f.scenario(p, lookups); {
		case err != nil:
		case overlay == "skademlia":
			r.LookupStats = s.SKademliaLookups(lookups)
		case overlay == "skipgraph":
			r.LookupStats = s.SkipGraphLookups(lookups)
		default:
			r.LookupStats, err = s.Lookups(lookups)
		}
		return r, err
	}, func(w io.Writer, r result) {
		fmt.Fprintf(w, "Delivered:  %.4f\nAnswered:   %.4f\nHops:       %.2f\nMessages:   %.1f\nTable:      %.1f\n",
			r.Success, r.Answered, r.Hops, r.Messages, r.Table)
		if r.Milliseconds > 0 {
			fmt.Fprintf(w, "Time:       %.0f ms\n", r.Milliseconds)
		}
		if f.Shortcuts {
			fmt.Fprintf(w, "Dials:      %.1f\n", r.Dials)
		}
		if r.Levels > 0 {
			fmt.Fprintf(w, "Bound:      %.4f\n", math.Pow(1-math.Pow(f.Faulty, float64(f.Params.K)), r.Levels))
		}
		if r.JoinMessages > 0 {
			fmt.Fprintf(w, "A join:     %.0f messages\n", r.JoinMessages)
		}
		fmt.Fprintln(w, r.method)
	})
	c.Flags().IntVar(&lookups, "lookups", 4000, "how many to make")
	c.Flags().BoolVar(&f.Shortcuts, "shortcuts", false, "give members the roster, and have them ask its owners directly, as daemons do")
	choiceFlag(c.Flags(), "overlay", "ours, or a baseline", func(w string) { overlay = w }, "byzskip", "skademlia", "skipgraph")
	return f.add(c)
}

func simMulticast() *cobra.Command {
	type result struct {
		sim.MulticastStats
		method
	}
	var f scenarioFlags
	var count, width int
	c := experiment("multicast", "Measure multicasts to a range", &f.Seed, func(p sim.Progress) (r result, err error) {
		var s sim.Scenario
		s, r.method, err = f.scenario(p, count)
		if err == nil {
			if width == 0 {
				width = min(200, s.Nodes)
			}
			r.MulticastStats, err = s.Multicasts(count, width)
		}
		return r, err
	}, func(w io.Writer, r result) {
		fmt.Fprintf(w, "Reached:    %.4f of the correct members\nMessages:   %.2f a member\nHops:       %.2f\n"+
			"Duplicates: %d\nOutside:    %d\n%v\n",
			r.Success, r.Messages, r.Hops, r.Duplicates, r.Outside, r.method)
	})
	c.Flags().IntVar(&count, "lookups", 200, "how many multicasts to make")
	c.Flags().IntVar(&width, "range", 0, "members in the range (default 200, or all if there are fewer)")
	choiceFlag(c.Flags(), "overlay", "the baselines have no multicast", func(string) {}, "byzskip")
	return f.add(c)
}

func simHeal() *cobra.Command {
	type result struct {
		sim.HealStats
		method
	}
	var f scenarioFlags
	var event string
	var share float64
	c := experiment("heal", "Measure how long tables take to mend themselves", &f.Seed, func(p sim.Progress) (r result, err error) {
		if !(share > 0 && share < 1) || f.tables == "settled" || f.Churn > 0 {
			return r, errors.New("healing needs a --share between 0 and 1, joined tables and no --churn")
		}
		f.tables = "joined"
		var s sim.Scenario
		s, r.method, err = f.scenario(p, 1)
		if err != nil {
			return r, err
		}
		r.HealStats = map[string]func(float64) sim.HealStats{"crash": s.Crash, "partition": s.Partition}[event](share)
		return r, nil
	}, func(w io.Writer, r result) {
		verdict := "equal their definition"
		if !r.Healed {
			verdict = "do not all equal their definition"
		}
		fmt.Fprintf(w, "After %.0f s the tables %s.\n%v\n", r.Seconds, verdict, r.method)
	})
	choiceFlag(c.Flags(), "after", "what happens to some members", func(w string) { event = w }, "crash", "partition")
	c.Flags().BoolVar(&f.Roster, "roster", false,
		"give members the roster, with which they check their tables less while those agree with it")
	shareFlag(c.Flags(), &share, "share", 0.3, "the share of members to which it happens")
	return f.add(c)
}

func simReport() *cobra.Command {
	var o report.Options
	var dir string
	c := &cobra.Command{Use: "report", Short: "Draw every chart, on one page", Args: cobra.NoArgs}
	c.RunE = func(c *cobra.Command, _ []string) error {
		if dir == "" {
			return errors.New("give --out, the folder for the page")
		}
		o.Progress = progress(c)
		path, err := report.Write(dir, o)
		if err == nil {
			fmt.Fprintln(c.OutOrStdout(), path)
		}
		return err
	}
	c.Flags().StringVar(&dir, "out", "", "the folder for the page")
	c.Flags().Uint64Var(&o.Seed, "seed", 1, "one seed always gives one page")
	c.Flags().BoolVar(&o.Quick, "quick", false, "take small samples, and seconds in place of minutes")
	return c
}
