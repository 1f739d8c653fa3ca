package core

import (
	"fmt"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file takes a request down the levels: from the k members of one window
// to the k of a lower one, until it is at level 0.

func (n *Node) receiveForward(now time.Time, from *cert.Certificate, f *Forward) error {
	if err := f.check(now); err != nil {
		return err
	}
	if n.void(now, f.Origin) {
		return fmt.Errorf("the origin's certificate has %w", ErrExpired)
	}
	if f.Origin.Peer == n.cfg.Self.Peer {
		n.release(from, f.ID)
		return nil
	}
	if f.Level < 0 || f.Level > Entry || f.Hops < 1 || f.Hops > maxHops {
		return fmt.Errorf("%w: impossible level or hop count", ErrProtocol)
	}
	if isShortcut(from, f) && !n.table.Owns(f.Target) { // the origin's list is behind
		n.decline(f.Request)
		f = &Forward{Request: f.Request, Level: Entry, Hops: f.Hops}
	}
	rt := n.routes.byID[routeID{f.Origin.Peer, f.ID}]
	if rt != nil && rt.aside == nil && from.Peer != f.Origin.Peer && n.checkPlace(from, f) == nil {
		rt.aside = from // also for a copy that asks nothing new
	}
	if rt != nil && f.Level < int(rt.handled[f.Attempt]) {
		return nil
	}
	if err := n.checkPlace(from, f); err != nil {
		return err
	}
	if err := n.checkCost(now, rt, f); err != nil {
		return err
	}
	// Nothing is remembered or charged before this, or a forgery could stand in
	// for the true request.
	if err := n.verify(now, from, f.Origin, f.Request, f.Signature); err != nil {
		return fmt.Errorf("request: %w", err)
	}
	if rt == nil {
		rt = n.routes.admit(now, f.Request, from)
		if rt == nil {
			return fmt.Errorf("%w: the request is more than its origin's share of our memory", ErrLimit)
		}
	}
	if enters(rt, f) {
		_, price := rt.price()
		rt.account.meters[forEntering].spend(now, price)
		rt.entered = true
	}
	n.route(now, rt, f)
	return nil
}

// checkCost verifies that f's origin has paid for it, or can. Its route is nil if
// it is new.
func (n *Node) checkCost(now time.Time, rt *route, f *Forward) error {
	if enters(rt, f) {
		if _, price := f.terms().price(); !n.routes.accounts.byPeer[f.Origin.Peer].affords(now, forEntering, price, entryBurst) {
			return errRanged
		}
	}
	if rt == nil {
		return n.routes.check(now, f.Request)
	}
	if rt.terms != f.terms() {
		return fmt.Errorf("%w: two requests with one ID", ErrProtocol)
	}
	return nil
}

// enters reports whether f is the first copy of a ranged request that has us
// route it from the top.
func enters(rt *route, f *Forward) bool {
	return f.Level == Entry && f.Kind.ranged() && (rt == nil || !rt.entered)
}

// checkPlace verifies that a correct sender could have sent f to us.
func (n *Node) checkPlace(from *cert.Certificate, f *Forward) error {
	switch {
	case n.cfg.Self.Client:
		return fmt.Errorf("%w: a client routes nothing", ErrProtocol)
	case isShortcut(from, f):
	case f.Level == Entry:
		if from.Peer != f.Origin.Peer {
			return fmt.Errorf("%w: only its origin may start a request", ErrProtocol)
		}
	case from.Client || n.table.shared(from) < f.Level:
		return fmt.Errorf("%w: the sender is not on the ring of level %d", ErrProtocol, f.Level)
	case f.Kind == Announce:
		// Windows differ on whether they count the origin: that is its point.
	case f.Kind.ranged() && !n.table.ring(f.Level).serves(0, f.keys()),
		!f.Kind.ranged() && !n.table.ring(f.Level).inWindow(0, f.Target):
		return fmt.Errorf("%w: we are not in the window of level %d", ErrProtocol, f.Level)
	}
	return nil
}

// route does what a copy at f.Level asks beyond the copies already handled.
func (n *Node) route(now time.Time, rt *route, f *Forward) {
	done := int(rt.handled[f.Attempt]) - 1
	rt.handled[f.Attempt] = int8(f.Level + 1)
	if f.Kind.ranged() {
		n.spread(f, done)
	} else {
		n.descend(f, done)
	}
	if !rt.delivered[f.Attempt] {
		n.deliver(now, rt, f)
	}
}

// descend sends to the lowest window that the table holds. It skips the ring
// on which the request came, which a correct sender has served, and those whom
// a copy at level done has had us serve.
func (n *Node) descend(f *Forward, done int) {
	level := n.table.lowest(func(r ring) bool { return r.holds(f.Target) })
	next := &Forward{Request: f.Request, Level: level, Hops: min(f.Hops+1, maxHops)}
	for _, m := range n.table.rings[level].window(f.Target) {
		if shared := n.table.shared(m); done <= shared && shared < f.Level && n.wants(m, f) {
			n.send(m, next)
		}
	}
}

// spread passes a ranged request down. A member that joins the receivers at
// some level hears from the k members of the next level's window around it or,
// if it is outside the range, around its end of the range.
func (n *Node) spread(f *Forward, done int) {
	keys, top := f.keys(), f.Level
	sendAt := func(level int, to func(r ring, place int) bool) {
		r, next := n.table.ring(level), &Forward{Request: f.Request, Level: level, Hops: min(f.Hops+1, maxHops)}
		for place, m := range r.members {
			if n.wants(m, f) && to(r, place) {
				n.send(m, next)
			}
		}
	}
	if f.Level == Entry {
		top = n.table.lowest(func(r ring) bool { return r.holdsRange(keys) })
		sendAt(top, func(r ring, place int) bool { return r.serves(place, keys) })
	}
	for level := top - 1; level >= max(done, 0); level-- {
		above := n.table.ring(level + 1)
		sendAt(level, func(r ring, place int) bool {
			switch m := r.members[place]; {
			case n.table.shared(m) > level:
				return false
			case keys.Contains(m.Key):
				return above.inWindow(0, m.Key)
			default:
				return r.inWindow(place, keys.Lo) && above.inWindow(0, keys.Lo) ||
					r.inWindow(place, keys.Hi) && above.inWindow(0, keys.Hi)
			}
		})
	}
}

// wants reports whether m may lack the request: we and its origin have it.
func (n *Node) wants(m *cert.Certificate, f *Forward) bool {
	return m.Peer != n.cfg.Self.Peer && m.Peer != f.Origin.Peer
}

// deliver hands the request over, or answers it, if it is meant for us.
func (n *Node) deliver(now time.Time, rt *route, f *Forward) {
	self, d := n.cfg.Self, Delivery{f.Request, f.Hops}
	again := rt.delivered != [maxAttempts]bool{}
	// Before a restart we may have delivered it already.
	predatesUs := f.Expires.Add(-lifetime).Before(n.born.Truncate(time.Millisecond))
	switch {
	case f.Kind == Announce:
		if n.members != nil {
			n.members.consider(now, []*cert.Certificate{f.Origin})
			n.members.step(now)
		}
	case f.Kind == Multicast:
		if f.keys().Contains(self.Key) && !predatesUs {
			n.out.Deliveries = append(n.out.Deliveries, d)
		}
	case f.Kind == Survey:
		if n.table.rings[0].serves(0, f.keys()) {
			n.Answer(now, d, nil)
		}
	case !n.table.Owns(f.Target):
		return
	case f.Kind == Query && f.Service != "", f.Kind == Unicast && f.Target == self.Key && !again && !predatesUs:
		n.out.Deliveries = append(n.out.Deliveries, d)
	case f.Kind == Unicast && f.Target == self.Key:
		if rt.answered {
			n.Answer(now, d, rt.receipt)
		}
	default:
		n.Answer(now, d, nil)
	}
	rt.delivered[f.Attempt] = true
}
