package overlay

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

const (
	// outOfStep is a third of the error at which members drop each other's requests.
	outOfStep = 10 * time.Second
	// timeInterval is how often a link carries its sender's time.
	timeInterval = 2 * time.Minute
)

// witness notes what time a peer says it is.
func (d *Driver) witness(id peer.ID, t time.Time) *clock.Reading {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.times[id] = clock.Read(t)
	return d.times[id]
}

// unwitness forgets a reading, unless a newer stream has brought another.
func (d *Driver) unwitness(id peer.ID, r *clock.Reading) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.times[id] == r {
		delete(d.times, id)
	}
}

func (d *Driver) checkStep(latest *clock.Reading) {
	if d.hooks.OutOfStep != nil && latest.Now().Sub(d.Now()).Abs() > outOfStep {
		if _, share := d.Disagreement(); share > 0.5 {
			d.hooks.OutOfStep()
		}
	}
}

// Disagreement returns by how much most of the neighbours that are out of step with
// us are ahead, and what share of all neighbours they are.
func (d *Driver) Disagreement() (ahead time.Duration, share float64) {
	neighbours, now := d.View().Table.Neighbours(), d.Now()
	var offsets []time.Duration
	d.mu.Lock()
	for _, m := range neighbours {
		if r := d.times[m.Peer]; r != nil && r.Now().Sub(now).Abs() > outOfStep {
			offsets = append(offsets, r.Now().Sub(now))
		}
	}
	d.mu.Unlock()
	slices.Sort(offsets)
	most := 0
	for from, to := 0, 0; to < len(offsets); to++ {
		for offsets[from] < offsets[to]-outOfStep && from < to {
			from++
		}
		if to-from >= most {
			most, ahead = to-from+1, offsets[(from+to)/2]
		}
	}
	return ahead, float64(most) / float64(max(1, len(neighbours)))
}
