package sim

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// Places is an experiment in which an attacker comes and goes, and keeps the places that own a record
// of its choice. It has the addresses of an open network, and a round of leaving and joining each minute.
// Once a round has drawn nothing, the rest of that day's are skipped, as they can draw nothing either.
type Places struct {
	Params cert.Params
	Seed   uint64
	Nodes  int
	// Faulty is the share of the members that the attacker may have at once.
	Faulty float64
	// Churn is the share of correct members that leave, and are replaced, each day.
	Churn      float64
	Days, Runs int
	// Redraw is a control, in which every newcomer draws.
	Redraw   bool
	Progress Progress
}

// PlaceStats say how near the attacker has come.
type PlaceStats struct {
	Runs int
	// Captured is in how many runs it has ever had all the record's owners.
	Captured int
	// Most is the most owners that it has had in any run, and Mean the mean of each run's most.
	Most int
	Mean float64
	// Owners is how many the record has at the end, on average. In a small network its places overlap.
	Owners float64
}

// Validate reports what is wrong with the experiment, in its flags' words.
func (p Places) Validate() error {
	switch {
	case p.Days < 1 || p.Days > 36500:
		return fmt.Errorf("--days is %d, and must be between 1 and 36500", p.Days)
	case p.Runs < 1:
		return errors.New("--runs must be at least 1")
	}
	return Scenario{Config: Config{Params: p.Params}, Nodes: p.Nodes, Faulty: p.Faulty, Churn: p.Churn}.Validate()
}

// Run makes as many runs at once as there are cores.
func (p Places) Run() PlaceStats {
	var mu sync.Mutex
	var sum PlaceStats
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for run := range p.Runs {
		group.Go(func() error {
			most, owners, captured := p.once(rand.New(rand.NewPCG(p.Seed, uint64(run))))
			mu.Lock()
			defer mu.Unlock()
			sum.Runs++
			if captured {
				sum.Captured++
			}
			sum.Most = max(sum.Most, most)
			sum.Mean += float64(most)
			sum.Owners += float64(owners)
			p.Progress.Report("coming and going", sum.Runs, p.Runs)
			return nil
		})
	}
	_ = group.Wait()
	sum.Mean /= float64(p.Runs)
	sum.Owners /= float64(p.Runs)
	return sum
}

// once ends early if the attacker has all the owners.
func (p Places) once(random *rand.Rand) (most, owners int, captured bool) {
	l := newLottery(p.Params, random, p.Nodes, p.Faulty, p.Redraw)
	target := randomKey(random)
	look := func() {
		var faulty int
		faulty, owners = l.taken(target)
		most = max(most, faulty)
		captured = faulty == owners
	}
	look()
	for range p.Days {
		for round, drew := 0, true; drew && round < roundsADay && !captured; round++ {
			drew = l.grind(target)
			look()
		}
		for due := p.Churn * float64(p.Nodes) * (1 - p.Faulty); random.Float64() < due && !captured; due-- {
			l.replaceCorrect()
			look()
		}
		l.nextDay()
	}
	return most, owners, captured
}

func randomKey(random *rand.Rand) cert.Key {
	return records.KeyOf(binary.BigEndian.AppendUint64(nil, random.Uint64()))
}
