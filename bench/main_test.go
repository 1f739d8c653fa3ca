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
	"time"
)

var (
	enabled       = flag.Bool("measure", false, "run the benchmarks")
	quick         = flag.Bool("quick", false, "measure only the simulated networks and gets among liars, with fewer attempts")
	simulatedSize = flag.Int("members", 0, "the size of the simulated networks, at least 60; by default 200, or 80 if quick")
	binaries      = flag.String("binaries", "", "a folder with the ipfs and skipstone to measure as daemons, in place of this tree's")
	cids          = flag.Int("cids", 0, "how many CIDs are announced; by default 100,000, and then 1,000,000")
	trim          = flag.Bool("trim", false, "leave out the simulated networks that keep every connection")
)

func measuring(t *testing.T, inQuickRuns bool) {
	if !*enabled || *quick && !inQuickRuns {
		t.Skip("`make bench` runs this")
	}
	fmt.Fprintln(os.Stderr, "Measuring", t.Name()[len("Test"):])
	t.Cleanup(report)
}

func TestMain(m *testing.M) {
	code := m.Run()
	if *enabled {
		check(json.NewEncoder(os.Stdout).Encode(lastLine))
	}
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

func (s sample) share() float64 { return float64(s.succeeded) / float64(len(s.times)) }

func (s *sample) add(more sample) {
	s.times, s.succeeded = append(s.times, more.times...), s.succeeded+more.succeeded
}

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
