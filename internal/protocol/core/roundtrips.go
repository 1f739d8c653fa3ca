package core

import (
	"slices"
	"time"
)

const roundTripSamples = 31

// roundTrips holds the latest times that neighbours took to answer a probe.
// Only quantiles are used, which a minority of slow or hasty liars cannot move
// far.
type roundTrips struct {
	samples []time.Duration
	next    int
}

func (r *roundTrips) add(d time.Duration) {
	if len(r.samples) < roundTripSamples {
		r.samples = append(r.samples, d)
		return
	}
	r.samples[r.next] = d
	r.next = (r.next + 1) % roundTripSamples
}

// quartiles returns the lower quartile and the median, or assumed for both if
// nothing has been measured.
func (r *roundTrips) quartiles(assumed time.Duration) (fast, typical time.Duration) {
	if len(r.samples) == 0 {
		return assumed, assumed
	}
	sorted := slices.Clone(r.samples)
	slices.Sort(sorted)
	return sorted[len(sorted)/4], sorted[len(sorted)/2]
}
