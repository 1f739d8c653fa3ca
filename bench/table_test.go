package bench

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"slices"
	"text/tabwriter"
)

// A row compares one figure. Less is better, unless it is a rate.
type row struct {
	work, unit string
	// A figure is notRun if that side was left out, and unfinished if it was stopped.
	theirs, ours float64
	// kademlias, if any, are the figures of which theirs is the best, in the order of the clients.
	kademlias []float64
	// target is the least advantage that we aim for, or zero.
	target float64
	// bound, if not zero, is a target for ours alone: the most, or of a rate the least.
	bound float64
	rate  bool
}

const notRun = -1

var unfinished = math.Inf(1)

func (r row) figure(value float64) string {
	switch value {
	case notRun:
		return ""
	case unfinished:
		return "unfinished"
	}
	if value >= 1e4 {
		return fmt.Sprintf("%.0f %s", value, r.unit)
	}
	return fmt.Sprintf("%.5g %s", value, r.unit)
}

// aim writes a large target in full.
func (r row) aim() string {
	if r.target >= 100 {
		return fmt.Sprintf("%.0f", r.target)
	}
	return fmt.Sprintf("%.2g", r.target)
}

// verdict gives the row's target, and whether it is met.
func (r row) verdict() string {
	outcome := map[bool]string{true: "met", false: "MISSED"}
	switch {
	case r.target > 0 && min(r.theirs, r.ours) != notRun:
		return fmt.Sprintf("%s× %s", r.aim(), outcome[r.advantage() >= math.Round(r.target*100)/100])
	case r.bound == 0 || r.ours == notRun:
		return ""
	case r.rate:
		return fmt.Sprintf("at least %s, %s", r.figure(r.bound), outcome[r.ours >= r.bound])
	}
	return fmt.Sprintf("at most %s, %s", r.figure(r.bound), outcome[r.ours <= r.bound])
}

// against completes a row with the best of Kademlia's clients.
func (r row) against(kademlias []float64) row {
	if r.kademlias, r.theirs = kademlias, slices.Min(kademlias); r.rate {
		r.theirs = slices.Max(kademlias)
	}
	return r
}

// advantage has two decimals, as the figures of two runs agree no better.
func (r row) advantage() float64 {
	if r.rate {
		return math.Round(100*r.ours/r.theirs) / 100
	}
	return math.Round(100*r.theirs/r.ours) / 100
}

// A summary is the last line of the output. Each figure is the worse of the networks with
// and without a connection manager.
type summary struct {
	// These are advantages over the plain client, and Provide is timed until the call returns.
	Provide, FirstProvider, AllProviders, StalledP99 worst
	// These are advantages over the best client of each row, and last our share of records found.
	AgainstBest struct{ Provide, FirstProvider, AllProviders, Name, StalledFirst, FoundAmongSybils worst }
	// AmongLiars is the longest get among false providers, divided by the time without them.
	AmongLiars *float64
}

// A worst is the least of the figures that it has been shown.
type worst []float64

func (w *worst) add(figure float64) { *w = append(*w, figure) }

func (w worst) MarshalJSON() ([]byte, error) {
	if len(w) == 0 {
		return json.Marshal(nil)
	}
	return json.Marshal(slices.Min(w))
}

var (
	rows     []row
	notes    []string
	lastLine summary
)

func note(format string, args ...any) { notes = append(notes, fmt.Sprintf(format, args...)) }

// heading sets the rows that follow apart.
func heading(text string) { rows = append(rows, row{work: text, theirs: math.NaN()}) }

// report prints what has been measured since the last one, so that a run that is cut short keeps it.
func report() {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	if len(rows) > 0 {
		fmt.Fprintln(table, "Work\tPlain\tOptimistic\tAccelerated\tPeer, at its best\tSkipstone\tAdvantage\tTarget")
	}
	for _, r := range rows {
		if math.IsNaN(r.theirs) {
			fmt.Fprintf(table, "— %s —\t\t\t\t\t\t\t\n", r.work)
			continue
		}
		var kademlias [ours]string
		for i, figure := range r.kademlias {
			kademlias[i] = fmt.Sprintf("%.5g", figure)
		}
		advantage := ""
		if min(r.theirs, r.ours) != notRun && max(r.theirs, r.ours) != unfinished && r.theirs+r.ours > 0 {
			advantage = fmt.Sprintf("%.2f×", r.advantage())
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n",
			r.work, kademlias[plain], kademlias[optimistic], kademlias[accelerated], r.figure(r.theirs), r.figure(r.ours), advantage, r.verdict())
	}
	_ = table.Flush()
	for _, n := range notes {
		fmt.Println(n)
	}
	rows, notes = nil, nil
}
