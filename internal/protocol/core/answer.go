package core

import (
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file takes answers back to the origin. They retrace the request, over
// links that are already up, so that no lookup waits for a dial. Answers to a
// later attempt go straight to the origin.

// MaxSurveyed is the most members whose answers one [Survey] collects.
const MaxSurveyed = 4096

// Answer replies to a delivery, with at most [MaxPayload] bytes. A large reply is
// declined if the origin has lately drawn too many.
func (n *Node) Answer(now time.Time, d Delivery, payload []byte) {
	rt := n.routes.byID[routeID{d.Origin.Peer, d.ID}]
	if rt == nil || n.left || !d.Kind.answered() {
		return
	}
	own, first := d.Origin.Peer == n.cfg.Self.Peer, !rt.answered
	if d.Kind == Unicast {
		rt.answered = true
		n.routes.keepReceipt(rt, slices.Clone(payload))
	}
	var to []*cert.Certificate
	if !own {
		to = n.waysBack(now, rt, d, first)
		if len(to) == 0 || !rt.account.pay(now, forAnswers, answerBytes.price(len(to)*unpaid(payload)), rt.answerBurst(len(payload))) {
			n.Decline(d)
			return
		}
	}
	rt.answered = true

	a := &Answer{Responder: n.cfg.Self, Origin: d.Origin.Peer, ID: d.ID, Hops: d.Hops, Payload: payload}
	if d.Kind == Survey {
		a.Window = n.table.around()
	} else {
		a.Window = n.table.Owners(d.Target)
	}
	a.Signature = n.cfg.Signer.Sign(a.SignedBytes())
	for _, m := range to {
		n.send(m, a)
	}
	if own {
		if l := n.lookup(d.ID); l != nil {
			n.accept(now, l, a)
		}
	}
}

// waysBack returns those to whom an answer goes.
func (n *Node) waysBack(now time.Time, rt *route, d Delivery, first bool) (to []*cert.Certificate) {
	linked := n.facesOrigin(rt, d)
	if linked || d.Attempt > 0 {
		to = append(to, d.Origin)
	}
	if d.Kind == Query && d.Attempt > 0 && rt.back.Peer == d.Origin.Peer && rt.aside != nil {
		to = append(to, rt.aside) // our link to the origin may carry only its way
	}
	if linked || !first {
		return to
	}
	// The answers of a whole range meet at the first relay, which cannot stop them
	// coming. So each responder counts them all.
	if d.Kind != Survey || rt.account.pay(now, forSurveyed, surveyed.price(n.table.population(d.keys())), relayBurst) {
		to = append(to, rt.back)
	}
	return to
}

// facesOrigin reports whether we have a link to the origin of a delivery.
func (n *Node) facesOrigin(rt *route, d Delivery) bool {
	return rt.back.Peer == d.Origin.Peer || n.table.has(d.Origin)
}

// population estimates how many members a range has, up to MaxSurveyed.
func (t *Table) population(keys Range) int {
	level, count := t.lowest(func(r ring) bool { return r.holdsRange(keys) }), 0
	for _, m := range t.rings[level].members {
		if keys.Contains(m.Key) {
			count++
		}
	}
	for range level {
		count = min(count*t.params.Alphabet, MaxSurveyed)
	}
	return min(count, MaxSurveyed)
}

// around returns the member between its nearest neighbours, in ring order.
func (t *Table) around() []*cert.Certificate {
	r := t.rings[0]
	r.k = 2*((r.k+1)/2) + 1 // odd, so that it has as many on each side
	size := min(r.k, len(r.members), 1+r.left+r.right)
	window := make([]*cert.Certificate, size)
	for i := range window {
		window[i] = r.at(i - size/2)
	}
	return window
}

func (n *Node) receiveAnswer(now time.Time, from *cert.Certificate, a *Answer) error {
	if a.Origin != n.cfg.Self.Peer {
		return n.relay(now, from, a)
	}
	l := n.lookup(a.ID)
	if l == nil || !l.wants(n.cfg.Params.K, a.Responder) {
		return nil
	}
	if err := n.checkAnswer(now, from, l.request.Kind, a); err != nil {
		return err
	}
	n.accept(now, l, a)
	return nil
}

// relay passes an answer towards its origin. Its cost comes out of no budget that
// the origin's requests need: an answer that we refuse comes again directly.
func (n *Node) relay(now time.Time, from *cert.Certificate, a *Answer) error {
	rt := n.routes.byID[routeID{a.Origin, a.ID}]
	if rt == nil || !rt.kind.answered() {
		return fmt.Errorf("%w: an answer to no request of which we know", ErrProtocol)
	}
	responder := fingerprint(cert.Key(a.Responder.Peer), a.ID)
	place, relayed := slices.BinarySearch(rt.relayed, responder)
	if relayed {
		return nil
	}
	if limit := n.maxRelayed(rt.kind); len(rt.relayed) >= limit {
		return fmt.Errorf("%w: more than %d answers to one request", ErrLimit, limit)
	}
	price := laneBytes.price(unpaid(a.Payload))
	if rt.kind == Survey {
		price = laneBytes.price(surveyAnswer)
	}
	lane := new(meter)
	if price > 0 {
		if rt.account.lanes == nil {
			rt.account.lanes = new([lanes]meter)
		}
		lane = &rt.account.lanes[n.lane(a)]
	}
	if !lane.affords(now, price, rt.answerBurst(len(a.Payload))) {
		return fmt.Errorf("%w: too many answers for one origin", ErrLimit)
	}
	if err := n.checkAnswer(now, from, rt.kind, a); err != nil {
		return err
	}
	lane.spend(now, price)
	rt.relayed = slices.Insert(rt.relayed, place, responder)
	n.send(rt.back, a)
	return nil
}

// unpaid returns the bytes of an answer that its request has not paid for.
func unpaid(payload []byte) int { return max(0, len(payload)-smallAnswer) }

func (n *Node) maxRelayed(kind Kind) int {
	if kind == Survey {
		return MaxSurveyed + 1 // so that the origin can tell that there are more
	}
	return 4 * n.cfg.Params.K
}

func (n *Node) checkAnswer(now time.Time, from *cert.Certificate, kind Kind, a *Answer) error {
	switch {
	case kind == Survey && len(a.Payload) > 0,
		len(a.Payload) > MaxPayload || len(a.Window) > n.cfg.Params.K+2 || a.Hops < 0 || a.Hops > maxHops:
		return fmt.Errorf("%w: the answer is too large", ErrLimit)
	case n.void(now, a.Responder):
		return fmt.Errorf("the responder's certificate has %w", ErrExpired)
	case a.Responder.Client || slices.ContainsFunc(a.Window, func(m *cert.Certificate) bool { return m.Client }):
		return fmt.Errorf("%w: a client owns no key", ErrProtocol)
	}
	if err := n.verify(now, from, a.Responder, a, a.Signature); err != nil {
		return fmt.Errorf("answer: %w", err)
	}
	return nil
}
