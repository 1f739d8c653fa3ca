package service

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

const (
	venueCount = 3
	// A venue takes new visitors for about this long, and then stays for those it has.
	venueTenure = time.Hour
	maxRetired  = 12
	// One to which so many were invited and none came is retired after minTenure.
	maxNoShows = 8
	minTenure  = 5 * time.Minute
	// Answers to requests without a pass leave room, at a venue's relay, for those with one.
	plainPerSecond = 15
	plainBurst     = 50
)

// A venue is a circuit by which a service answers requests, and at whose last relay it meets
// its visitors. The service draws it, ahead of any request. So no request, and no number of
// them, makes it build a circuit.
type venue struct {
	*circuit.Circuit
	plain         *rate.Limiter
	invited, came atomic.Int64
}

type venues struct {
	mu            sync.Mutex
	open, retired []*venue
}

// pick returns an open venue, or nil. For plain it takes an answer from that one's allowance.
func (v *venues) pick(plain bool) *venue {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, i := range pathing.Random.Perm(len(v.open)) {
		if !v.open[i].Ended() && (!plain || v.open[i].plain.Allow()) {
			return v.open[i]
		}
	}
	return nil
}

// add puts one in the place of another, which may be nil.
func (v *venues) add(fresh, old *venue) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.open = append(slices.DeleteFunc(v.open, func(o *venue) bool { return o == old || o.Ended() }), fresh)
	v.retired = slices.DeleteFunc(v.retired, (*venue).Ended)
	if old != nil {
		v.retired = append(v.retired, old)
	}
	if len(v.retired) > maxRetired {
		go v.retired[0].Close()
		v.retired = v.retired[1:]
	}
}

func (v *venues) has(open *venue) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.Contains(v.open, open)
}

// keepVenue returns when a venue's circuit ends before its successor is there.
func (l *Listener) keepVenue(held func()) error {
	for current := (*venue)(nil); ; {
		c, err := l.circuits.Sheltered(l.life)
		if err == nil {
			fresh := &venue{Circuit: c, plain: rate.NewLimiter(plainPerSecond, plainBurst)}
			l.inUse.add(fresh, current)
			current = fresh
			if !l.work.Go(func() { l.closeWhenDone(fresh) }) {
				return errors.Join(l.life.Err(), c.Close())
			}
			held()
		} else if current == nil {
			return err
		}
		retires := time.Now().Add(venueTenure/2 + time.Duration(pathing.Random.Int64N(int64(venueTenure))))
		for clock.SleepOr(l.life, minTenure, current.Done()) && !current.Ended() && time.Now().Before(retires) &&
			(current.came.Load() > 0 || current.invited.Load() < maxNoShows) {
		}
		if current.Ended() || l.life.Err() != nil {
			return errors.New("the last has ended")
		}
	}
}

func (l *Listener) closeWhenDone(v *venue) {
	defer v.Close()
	for clock.SleepOr(l.life, time.Minute, v.Done()) && !v.Ended() && (l.inUse.has(v) || v.Idle() == 0) {
	}
}
