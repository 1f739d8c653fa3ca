package bench

import (
	"encoding/json"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"testing"
	"text/tabwriter"
	"time"
)

var (
	enabled       = flag.Bool("measure", false, "run the benchmarks")
	quick         = flag.Bool("quick", false, "measure only latencies")
	simulatedSize = flag.Int("members", 0, "the size of the simulated networks, at least 40; by default 200, or 80 if quick")
	trim          = flag.Bool("trim", false, "give the simulated hosts Kubo's connection manager")
)

func measuring(t *testing.T, inQuickRuns bool) {
	if !*enabled || *quick && !inQuickRuns {
		t.Skip("`make bench` runs this")
	}
	fmt.Fprintln(os.Stderr, "Measuring", t.Name()[len("Test"):])
}

// A row compares one figure. Less is better, unless it is a rate.
type row struct {
	work, unit   string
	theirs, ours float64
	// untuned is ours with the default alphabet, or zero if ours is with it already.
	untuned float64
	// target is the least advantage that we aim for, or zero.
	target float64
	rate   bool
	// key, if any, is its name in the JSON line.
	key string
}

func (r row) advantage() float64 {
	if r.rate {
		return r.ours / r.theirs
	}
	return r.theirs / r.ours
}

// A contest has the results of the contestants, in their order.
type contest[T any] [len(contestants)]T

var contestants = [...]string{"Kademlia", "Skipstone", "Skipstone with the default alphabet"}

// add completes a row with one figure of each result.
func (c contest[T]) add(r row, figure func(T) float64) {
	r.theirs, r.ours, r.untuned = figure(c[0]), figure(c[1]), figure(c[2])
	rows = append(rows, r)
}

var (
	rows  []row
	notes []string
)

func note(format string, args ...any) { notes = append(notes, fmt.Sprintf(format, args...)) }

func TestMain(m *testing.M) {
	code := m.Run()
	if !*enabled {
		os.Exit(code)
	}
	table, ratios := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0), map[string]float64{}
	fmt.Fprintln(table, "\nWork\tPeer\tSkipstone\tAdvantage\tTarget\tWith the default alphabet")
	for _, r := range rows {
		target, untuned := "", ""
		if r.target > 0 {
			target = fmt.Sprintf("%.2g× %s", r.target, map[bool]string{true: "met", false: "MISSED"}[math.Round(r.advantage()*100) >= math.Round(r.target*100)])
		}
		if r.untuned > 0 {
			untuned = fmt.Sprintf("%.5g %s, %.2f×", r.untuned, r.unit, r.theirs/r.untuned)
		}
		fmt.Fprintf(table, "%s\t%.5g %s\t%.5g %[3]s\t%.2[5]f×\t%s\t%s\n", r.work, r.theirs, r.unit, r.ours, r.advantage(), target, untuned)
		if r.key != "" {
			ratios[r.key] = math.Round(r.advantage()*100) / 100
		}
	}
	_ = table.Flush()
	for _, n := range notes {
		fmt.Println(n)
	}
	_ = json.NewEncoder(os.Stdout).Encode(ratios)
	os.Exit(code)
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// A sample is the times of some attempts, in milliseconds, and how many succeeded.
type sample struct {
	times     []float64
	succeeded int
}

func (s sample) quantile(q float64) float64 {
	return slices.Sorted(slices.Values(s.times))[int(math.Ceil(q*float64(len(s.times))))-1]
}

func (s sample) median() float64 { return s.quantile(0.5) }

func since(began time.Time) float64 { return time.Since(began).Seconds() * 1000 }

// measure makes n attempts, so many at a time.
func measure(n, atOnce int, attempt func(i int) bool) (s sample) {
	var mu sync.Mutex
	var attempts sync.WaitGroup
	room := make(chan struct{}, atOnce)
	for i := range n {
		room <- struct{}{}
		attempts.Go(func() {
			defer func() { <-room }()
			began := time.Now()
			ok := attempt(i)
			mu.Lock()
			defer mu.Unlock()
			if s.times = append(s.times, since(began)); ok {
				s.succeeded++
			}
		})
	}
	attempts.Wait()
	return s
}

// all stops the run unless every attempt has succeeded: a failure can be quick.
func (s sample) all(what string) sample {
	if s.succeeded < len(s.times) {
		panic(fmt.Sprintf("%s: only %d of %d succeeded", what, s.succeeded, len(s.times)))
	}
	return s
}
