package core

import (
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
)

const (
	// routeMemory is how long a request is remembered. No request that outlives
	// it is accepted, so none is delivered twice. The half beyond a request's
	// lifetime allows for clock error.
	routeMemory = 2 * lifetime
	// Beyond softRoutes, only origins within an equal share are let in.
	softRoutes = 1 << 16
	maxRoutes  = 2 * softRoutes

	// MaxRanged is how many multicasts and surveys an origin may start in a
	// minute. They are limited because each costs k messages for every member
	// of the range. Relays allow twice as many, for bunching on the way.
	MaxRanged = 120
)

type routeID struct {
	origin peer.ID
	id     uint64
}

// A route is what a member remembers of one request that it has verified.
type route struct {
	routeID
	kind  Kind
	until time.Time
	// handled is, for each attempt, one more than the highest level dealt with.
	// A copy at a higher level is dealt with again, so that a faulty sender who
	// comes first with a low level does not silence the true copy.
	handled [maxAttempts]int8
	// back is the first sender, to whom answers return.
	back *cert.Certificate

	delivered [maxAttempts]bool
	answered  bool
	receipt   []byte // the answer to a Unicast, for later attempts
	relayed   map[peer.ID]bool
}

// routes remembers requests for routeMemory, in bounded space.
type routes struct {
	byID     map[routeID]*route
	byOrigin map[peer.ID]usage
	queue    []*route // oldest first
}

type usage struct{ all, ranged int }

// add remembers a new request, unless its origin is over a limit.
func (rs *routes) add(now time.Time, r *Request, back *cert.Certificate, maxRanged int) (*route, error) {
	rs.expire(now)
	used := rs.byOrigin[r.Origin.Peer]
	if r.Kind.ranged() && used.ranged >= maxRanged {
		return nil, fmt.Errorf("%w: a member may start %d multicasts and range lookups a minute", ErrLimit, MaxRanged)
	}
	if n := len(rs.queue); n >= maxRoutes || n >= softRoutes && used.all > softRoutes/(len(rs.byOrigin)+1) {
		return nil, fmt.Errorf("%w: too many requests from one member in the last minute", ErrLimit)
	}
	if rs.byID == nil {
		rs.byID, rs.byOrigin = map[routeID]*route{}, map[peer.ID]usage{}
	}
	rt := &route{routeID: routeID{r.Origin.Peer, r.ID}, kind: r.Kind, until: now.Add(routeMemory), back: back}
	rs.byID[rt.routeID] = rt
	rs.queue = append(rs.queue, rt)
	rs.count(rt, 1)
	return rt, nil
}

func (rs *routes) expire(now time.Time) {
	for len(rs.queue) > 0 && !now.Before(rs.queue[0].until) {
		rt := rs.queue[0]
		rs.queue[0], rs.queue = nil, rs.queue[1:]
		delete(rs.byID, rt.routeID)
		rs.count(rt, -1)
	}
	if len(rs.queue) == 0 {
		*rs = routes{} // maps never shrink
	}
}

func (rs *routes) count(rt *route, delta int) {
	used := rs.byOrigin[rt.origin]
	used.all += delta
	if rt.kind.ranged() {
		used.ranged += delta
	}
	if rs.byOrigin[rt.origin] = used; used.all == 0 {
		delete(rs.byOrigin, rt.origin)
	}
}
