package core

import (
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file keeps an owner from being blamed for what others have done.
//
// Silence counts against a member only if we have handed it a query of our own, as to an owner,
// with nobody in between. A correct member is never silent to that: if it does not own the key,
// or has no room for the query or the answer, it sends the query's head back.

// errandMark is the End of a [Query] that is an errand. So it is signed, and no relay can
// have an errand paid for as its origin's own query, or the other way round.
const errandMark cert.Key = "errand"

func (t terms) errand() bool { return t.kind == Query && t.keys.Hi == errandMark }

// IsErrand reports whether the request's origin has started it as [Request.Errand].
func (r *Request) IsErrand() bool { return r.terms().errand() }

// Decline tells the origin of a delivery that no answer to this attempt will come.
func (n *Node) Decline(d Delivery) {
	rt := n.routes.byID[routeID{d.Origin.Peer, d.ID}]
	if rt != nil && !n.left && d.Kind == Query && d.Origin.Peer != n.cfg.Self.Peer && (n.facesOrigin(rt, d) || d.Attempt > 0) {
		n.decline(d.Request)
	}
}

func (n *Node) decline(r *Request) {
	head := &Request{Origin: r.Origin, ID: r.ID, Attempt: r.Attempt, Kind: r.Kind, Expires: r.Expires}
	n.send(r.Origin, &Forward{Request: head, Hops: 1})
}

// Unsent tells the node that the driver has had no room for a message.
func (n *Node) Unsent(to *cert.Certificate, msg Message) {
	if f, ok := msg.(*Forward); ok && f.Origin.Peer == n.cfg.Self.Peer {
		n.release(to, f.ID)
	}
}

// summon hands a member the request as to an owner, and holds it to a reply.
func (n *Node) summon(l *lookup, m *cert.Certificate, request *Request) {
	l.summoned = append(l.summoned, m)
	n.send(m, &Forward{Request: request, Hops: 1})
}

// release keeps a member from being blamed for its silence about a request.
func (n *Node) release(m *cert.Certificate, id uint64) {
	if l := n.lookup(id); l != nil {
		l.summoned = slices.DeleteFunc(l.summoned, func(other *cert.Certificate) bool { return other.Peer == m.Peer })
	}
}

// blames reports whether silence about the request has consequences for later ones.
func (l *lookup) blames() bool { return l.request.Patient && !l.request.IsErrand() }

// IsFavour reports whether a third party may have caused a message that the node sends. A driver
// must not let those take the room of the others, which are between the link's own two ends.
func (n *Node) IsFavour(to *cert.Certificate, msg Message) bool {
	self := n.cfg.Self.Peer
	switch msg := msg.(type) {
	case *Forward:
		return msg.Origin.Peer != to.Peer && (msg.Origin.Peer != self || msg.IsErrand())
	case *Answer:
		rt := n.routes.byID[routeID{msg.Origin, msg.ID}]
		return msg.Responder.Peer != self || msg.Origin != to.Peer || rt == nil || rt.errand()
	}
	return false
}
