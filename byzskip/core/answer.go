package core

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
)

// This file takes answers back to the origin. They retrace the request, over
// links that are already up, so that no lookup waits for a dial. Answers to a
// later attempt go straight to the origin.

// MaxSurveyed is the most members whose answers one [Survey] collects.
const MaxSurveyed = 4096

// Answer replies to a delivery, with at most [MaxPayload] bytes.
func (n *Node) Answer(now time.Time, d Delivery, payload []byte) {
	rt := n.routes.byID[routeID{d.Origin.Peer, d.ID}]
	if rt == nil || n.left || !d.Kind.answered() {
		return
	}
	a := &Answer{Responder: n.cfg.Self, Origin: d.Origin.Peer, ID: d.ID, Hops: d.Hops, Payload: payload}
	if d.Kind == Survey {
		a.Window = n.table.around()
	} else {
		a.Window = n.table.Owners(d.Target)
	}
	a.Signature = n.cfg.Signer.Sign(a.SignedBytes())

	first := !rt.answered
	if rt.answered = true; d.Kind == Unicast {
		rt.receipt = payload
	}
	if d.Origin.Peer == n.cfg.Self.Peer {
		if l := n.lookup(d.ID); l != nil {
			n.accept(now, l, a)
		}
		return
	}
	linked := rt.back.Peer == d.Origin.Peer || n.table.has(d.Origin)
	if linked || d.Attempt > 0 {
		n.send(d.Origin, a)
	}
	if !linked && first {
		n.send(rt.back, a)
	}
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

func (n *Node) receiveAnswer(now time.Time, a *Answer) error {
	if a.Origin == n.cfg.Self.Peer {
		l := n.lookup(a.ID)
		if l == nil || !l.wants(n.cfg.Params.K, a.Responder) {
			return nil
		}
		if err := n.checkAnswer(now, a); err != nil {
			return err
		}
		n.accept(now, l, a)
		return nil
	}

	rt := n.routes.byID[routeID{a.Origin, a.ID}]
	if rt == nil || !rt.kind.answered() {
		return fmt.Errorf("%w: an answer to no request of which we know", ErrProtocol)
	}
	if rt.relayed[a.Responder.Peer] {
		return nil
	}
	if limit := n.maxRelayed(rt.kind); len(rt.relayed) >= limit {
		return fmt.Errorf("%w: more than %d answers to one request", ErrLimit, limit)
	}
	if err := n.checkAnswer(now, a); err != nil {
		return err
	}
	if rt.relayed == nil {
		rt.relayed = map[peer.ID]bool{}
	}
	rt.relayed[a.Responder.Peer] = true
	n.send(rt.back, a)
	return nil
}

func (n *Node) maxRelayed(kind Kind) int {
	if kind == Survey {
		return MaxSurveyed + 1 // so that the origin can tell that there are more
	}
	return 4 * n.cfg.Params.K
}

func (n *Node) checkAnswer(now time.Time, a *Answer) error {
	switch {
	case len(a.Payload) > MaxPayload || len(a.Window) > n.cfg.Params.K+2 || a.Hops < 0 || a.Hops > maxHops:
		return fmt.Errorf("%w: the answer is too large", ErrLimit)
	case n.void(now, a.Responder):
		return fmt.Errorf("the responder's certificate has %w", ErrExpired)
	case a.Responder.Client || slices.ContainsFunc(a.Window, func(m *cert.Certificate) bool { return m.Client }):
		return fmt.Errorf("%w: a client owns no key", ErrProtocol)
	case !n.cfg.Signer.Verify(a.Responder, a.SignedBytes(), a.Signature):
		return fmt.Errorf("answer: %w", ErrSignature)
	}
	return nil
}
