package core

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	maxLookups = 4096
	// clientLevel is where a client, which cannot tell, takes its requests to start.
	clientLevel = 6
	// minHedge keeps scheduling and disk noise on a fast network from passing
	// for silence.
	minHedge = 200 * time.Millisecond
	// lookupTimeout ends a request that nobody answers.
	lookupTimeout = 8 * time.Second
)

// ErrLeft is returned by a node that has left.
var ErrLeft = errors.New("this member has left the overlay")

// An Ending is the reason for which a request ended.
type Ending uint8

// The endings.
const (
	// Complete means that everyone whom the request was for has answered.
	Complete Ending = iota + 1
	// Partial means that some have, and the others have had their time.
	Partial
	// Unanswered means that none has.
	Unanswered
	// TooWide means that a surveyed range has more than [MaxSurveyed] members.
	TooWide
)

// A Result ends a request that expects answers.
type Result struct {
	ID     uint64
	Ending Ending
	// Members are the owners of the key or the members of the range, in ring
	// order. They include silent ones for whom others vouch.
	Members []*cert.Certificate
	// Attested are those of Members that the authority's list does not rule out.
	// Without a list, they are all of them.
	Attested []*cert.Certificate
	// Answers are those of Members.
	Answers []*Answer
	// Hops is the median length of the paths to those who answered.
	Hops int
}

// A lookup is a request of our own that awaits answers.
//
// It ends at once when all owners have answered. Otherwise it waits in rounds
// of a few measured round trips, each twice the last, tries again along other
// paths, and settles for fewer answers as the rounds go by. So one silent owner
// costs a round and not a time-out, and liars who answer first end nothing.
type lookup struct {
	request *Request
	// local says that our own table holds the owners, so that we need take
	// nobody's word for who they are.
	local   bool
	answers []*Answer
	listing
	// near are those of table whom the request would be for if nobody else existed.
	near  []*cert.Certificate
	table *Table

	started  time.Time
	hedge    time.Duration // the length of a first round that is routed
	opening  time.Duration // the length of the first round
	earliest time.Time     // before this, honest answers may still be on their way
	round    int
	roundEnd time.Time
	wake     time.Time

	shortcut
	// reachable are the silent owners that had a link when the first round ended.
	reachable []*cert.Certificate
	// summoned are those that we have asked directly in good time, and that have not declined.
	summoned []*cert.Certificate

	detours []*cert.Certificate // the neighbours tried
	// confirmed says that enough detours have had a round to contradict the answers.
	confirmed bool
	// settled says that the answers would do, but for owners that are still awaited.
	settled bool
}

// Start sends a request, of which the caller fills Kind, Target, End, Service
// and Payload. Except for a [Multicast], a [Result] with the returned ID
// follows. The error wraps [ErrLimit] if the request is too large or too soon.
func (n *Node) Start(now time.Time, r Request) (uint64, error) {
	r.Origin, r.ID, r.Attempt, r.Expires = n.cfg.Self, n.cfg.Rand.Uint64(), 0, now.Add(lifetime)
	if r.Errand && r.Kind == Query {
		r.End = errandMark
	}
	if n.left {
		return 0, ErrLeft
	}
	if err := r.check(now); err != nil {
		return 0, err
	}
	if len(n.lookups) >= maxLookups {
		return 0, fmt.Errorf("%w: %d requests are under way", ErrLimit, maxLookups)
	}
	request := n.sign(r)
	rt, err := n.routes.add(now, request, n.cfg.Self, MaxRanged)
	if err != nil {
		return 0, err
	}
	l := n.newLookup(now, request)
	if r.Kind.answered() {
		n.lookups = append(n.lookups, l)
	}
	switch {
	case n.cutShort(now, l):
	case n.cfg.Self.Client: // all its routes are detours
		n.detour(l, request, n.cfg.Params.K)
	default:
		n.route(now, rt, &Forward{Request: request, Level: Entry})
	}
	return r.ID, nil
}

// Cancel abandons a request. No [Result] follows.
func (n *Node) Cancel(id uint64) {
	n.lookups = slices.DeleteFunc(n.lookups, func(l *lookup) bool { return l.request.ID == id })
}

func (n *Node) sign(r Request) *Request {
	r.Origin = n.cfg.Self
	r.Signature = n.cfg.Signer.Sign(r.SignedBytes())
	return &r
}

func (n *Node) newLookup(now time.Time, r *Request) *lookup {
	level := n.table.lowest(func(rg ring) bool {
		if r.Kind.ranged() {
			return rg.holdsRange(r.keys())
		}
		return rg.holds(r.Target)
	})
	if n.cfg.Self.Client {
		level = clientLevel
	}
	hops := time.Duration(1 + (level+2)/3) // a hop drops about three levels
	fast, typical := n.rtt.quartiles(n.cfg.RoundTrip)
	l := &lookup{request: r, local: level == 0, started: now, earliest: now}
	if r.Kind == Query {
		l.listing = n.consult(r.Target, 3*n.cfg.Params.K) // some may have stopped
	}
	l.hedge = min(max(minHedge, 2*hops*typical), lookupTimeout/4)
	if !l.local {
		l.earliest = now.Add(min(hops*fast, l.hedge))
	}
	l.opening, l.roundEnd = l.hedge, now.Add(l.hedge)
	l.wake = l.roundEnd
	return l
}

func (n *Node) lookup(id uint64) *lookup {
	if i := slices.IndexFunc(n.lookups, func(l *lookup) bool { return l.request.ID == id }); i >= 0 {
		return n.lookups[i]
	}
	return nil
}

// wants reports whether an answer from m would be news. Far members that claim
// to be owners are refuted by nearer ones, and cannot crowd them out.
func (l *lookup) wants(k int, m *cert.Certificate) bool {
	if l.answer(m) != nil {
		return false
	}
	return l.request.Kind == Survey || len(l.answers) < k || hasKey(Window(k, append(l.responders(), m), l.request.Target), m.Key)
}

func (n *Node) accept(now time.Time, l *lookup, a *Answer) {
	if !l.wants(n.cfg.Params.K, a.Responder) {
		return
	}
	delete(n.absent, a.Responder.Peer)
	l.answers = append(l.answers, a)
	n.out.Answers = append(n.out.Answers, a)
	n.checkList(now, l, a)
	if l.request.Kind != Survey {
		k := n.cfg.Params.K
		if len(l.answers) > k {
			nearest := Window(k, l.responders(), l.request.Target)
			l.answers = slices.DeleteFunc(l.answers, func(a *Answer) bool { return !hasKey(nearest, a.Responder.Key) })
		}
		if l.request.Kind != Query || l.settled || len(l.answers) >= min(k, len(n.table.Neighbours())) { // or else some are missing
			n.review(now, l)
		}
		return
	}
	if len(l.answers) > MaxSurveyed {
		n.finish(l, TooWide, nil, nil)
		return
	}
	// Nobody knows how many answers to expect: wait until they stop coming.
	l.roundEnd = earlier(now.Add(l.hedge), l.started.Add(lookupTimeout))
	l.wake = l.roundEnd
}

// review ends the lookup if it may end, and starts the next round if one is due.
func (n *Node) review(now time.Time, l *lookup) {
	t := n.tally(now, l)
	d := n.debt(now, l, t)
	roundOver := !now.Before(l.roundEnd)
	if roundOver {
		l.round++
		l.confirmed = l.confirmed || len(l.detours) >= min(n.witnesses(l), len(n.table.Neighbours())) || n.cfg.NoDetours
	}
	timedOut := !now.Before(l.started.Add(lookupTimeout))
	credible := t.plausible || l.confirmed || d.paid
	complete := t.complete && credible
	l.settled = l.settled || t.answered > 0 && roundOver && (credible && l.enough(t) || n.spared(now, l, d))
	due := n.awaitedUntil(now, l, d)
	if !d.paid && !l.settled && due.Before(l.earliest) {
		due = l.earliest
	}
	end := func(ending Ending) {
		n.excuse(now, l, d)
		n.finish(l, ending, t.members, d.owners)
	}

	switch {
	case t.reached || complete && !now.Before(due):
		end(Complete)
	case t.answered > 0 && (timedOut || l.settled && !now.Before(due)):
		end(Partial)
	case timedOut:
		n.finish(l, Unanswered, t.members, d.owners) // the fault may be our own
	case roundOver:
		n.retry(now, l, t, d)
		l.roundEnd = earlier(now.Add(l.hedge<<(l.round-1)), l.started.Add(lookupTimeout))
	}
	l.wake = l.roundEnd
	if complete || l.settled {
		l.wake = earlier(l.wake, due)
	}
}

// witnesses is how many detours it takes to confirm a query's answers. A client has no
// route of its own, and cannot tell a window that is too wide.
func (n *Node) witnesses(l *lookup) int {
	if n.cfg.Self.Client && l.request.Kind == Query {
		return 2 * n.cfg.Params.K
	}
	return n.cfg.Params.K
}

// enough reports whether to settle for the answers at the end of this round.
func (l *lookup) enough(t tally) bool {
	switch kind := l.request.Kind; {
	case kind == Survey:
		return l.round >= 2
	case l.round >= 5:
		return true
	case l.round >= maxAttempts:
		return t.answered >= 2
	case kind == Unicast && hasKey(t.members, l.request.Target):
		return false // the addressee exists, and is worth every attempt
	default:
		// Relays may have swallowed the answers to the first attempt.
		return t.majority() && (l.local || l.round >= 2)
	}
}

// retry makes the next attempt, if one is left: along our own route again, and
// from neighbours whose rings are not ours.
func (n *Node) retry(now time.Time, l *lookup, t tally, d debt) {
	rt := n.routes.byID[routeID{n.cfg.Self.Peer, l.request.ID}]
	if n.cfg.NoDetours || l.round >= maxAttempts || rt == nil {
		return
	}
	next := *l.request
	next.Attempt = l.round
	request := n.sign(next)
	n.askDirectly(l, request, d)

	count := n.cfg.Params.K
	switch {
	case l.local && t.answered > 1, request.Kind == Survey && t.answered > 0:
		count = 0
	case t.plausible && t.majority():
		count = (count + 2) / 3
	}
	if n.cfg.Self.Client {
		if len(l.detours) >= len(n.table.Neighbours()) {
			l.detours = nil
		}
		n.detour(l, request, n.cfg.Params.K)
		return
	}
	n.detour(l, request, count)
	rt.delivered[request.Attempt] = true // we have our own answer, if we are an owner
	n.route(now, rt, &Forward{Request: request, Level: Entry})
}

// detour has some neighbours that the lookup has not tried route a request.
func (n *Node) detour(l *lookup, request *Request, count int) {
	for range count {
		if m := n.unlike(l.detours); m != nil {
			l.detours = append(l.detours, m)
			n.send(m, &Forward{Request: request, Level: Entry, Hops: 1})
		}
	}
}

// unlike returns a neighbour whose vector is least like ours and like those
// tried, so that its windows have the fewest members in common with theirs.
func (n *Node) unlike(tried []*cert.Certificate) *cert.Certificate {
	var best *cert.Certificate
	least, neighbours := cert.VectorSize, n.table.Neighbours()
	start := n.cfg.Rand.IntN(len(neighbours) + 1)
	for i := range neighbours {
		m := neighbours[(start+i)%len(neighbours)]
		likeness := n.table.shared(m)
		for _, other := range tried {
			likeness = max(likeness, m.Vector.Shared(other.Vector))
		}
		if likeness < least {
			best, least = m, likeness
		}
	}
	return best
}

func (n *Node) finish(l *lookup, ending Ending, members, owners []*cert.Certificate) {
	n.Cancel(l.request.ID)
	result := Result{ID: l.request.ID, Ending: ending, Members: members, Attested: make([]*cert.Certificate, 0, len(members))}
	var hops []int
	for _, m := range members {
		if l.request.Kind != Query || hasKey(owners, m.Key) {
			result.Attested = append(result.Attested, m)
		}
		if a := l.answer(m); a != nil {
			result.Answers = append(result.Answers, a)
			hops = append(hops, a.Hops)
		}
	}
	slices.Sort(hops)
	if len(hops) > 0 {
		result.Hops = hops[len(hops)/2]
	}
	n.out.Results = append(n.out.Results, result)
}
