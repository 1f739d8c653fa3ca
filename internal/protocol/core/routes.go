package core

import (
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	// routeMemory is how long a request is remembered. No request that outlives
	// it is accepted, so none is delivered twice. The half beyond a request's
	// lifetime allows for clock error.
	routeMemory = 2 * lifetime

	maxAccounts = 1 << 15
	floorSlots  = 1 << 17
)

// Sizes in bytes. Those of a route include the most responders that it can come
// to list, so that false answers take nothing from its origin's share.
const (
	othersRoutes = 64 << 20
	ownRoutes    = 32 << 20
	routeSize    = 512
	surveySize   = 24 << 10
)

var errForgotten = fmt.Errorf("%w: the request is as old as one that we had to forget", ErrLimit)

type routeID struct {
	origin peer.ID
	id     uint64
}

// A route is what a member remembers of one request that it has verified.
type route struct {
	terms
	id      uint64
	account *account
	next    *route // of the same origin
	until   time.Time
	// back is the first sender, to whom answers return.
	back *cert.Certificate
	// aside is another that has sent us a copy, and so has a way back too.
	aside *cert.Certificate
	// handled is, for each attempt, one more than the highest level dealt with.
	// A copy at a higher level is dealt with again, so that a faulty sender who
	// comes first with a low level does not silence the true copy.
	handled [maxAttempts]int8
	entered bool // its origin has paid for us to route it from the top

	delivered [maxAttempts]bool
	answered  bool
	receipt   []byte   // the answer to a Unicast, for later attempts
	relayed   []uint32 // fingerprints of the responders, sorted
}

func (rt *route) bytes() int {
	size := routeSize + len(rt.keys.Lo) + len(rt.keys.Hi) + cap(rt.receipt)
	if rt.kind == Survey {
		size += surveySize
	}
	return size
}

// once reports whether delivering a request twice would do harm.
func (k Kind) once() bool { return k == Unicast || k == Multicast }

// routes remembers requests for routeMemory, in bounded space. Room is made at
// the cost of whoever holds the most, so it does not matter who came first, and
// the node's own requests have room that nobody else can take.
type routes struct {
	byID     map[routeID]*route
	accounts accounts
	// floors stands in for accounts that were closed early: it has, by the hash
	// of their peers, when the last of their messages expires. It is nil until then.
	floors *[floorSlots]int64

	own       *account
	ownRanged int
}

// add remembers a request of the node's own, unless that is over a limit.
func (rs *routes) add(now time.Time, r *Request, self *cert.Certificate, maxRanged int) (*route, error) {
	rs.expire(now)
	if rs.own == nil {
		rs.own = &account{peer: self.Peer}
	}
	switch err := rs.own.checkPrice(now, r, ownBurst); {
	case err != nil:
		return nil, err
	case rs.own.bytes >= ownRoutes:
		return nil, fmt.Errorf("%w: this member has started too many requests in the last minute", ErrLimit)
	case !r.Kind.ranged():
	case rs.ownRanged >= maxRanged:
		return nil, errRanged
	default:
		rs.ownRanged++
	}
	return rs.remember(now, rs.own, r, self), nil
}

// check verifies that admit may take another's request, which we do not know.
func (rs *routes) check(now time.Time, r *Request) error {
	a, expires := rs.accounts.byPeer[r.Origin.Peer], r.Expires.UnixMilli()
	if a != nil && expires <= a.floor || rs.floors != nil && r.Kind.once() && expires <= *rs.floor(r.Origin.Peer) {
		return errForgotten
	}
	return a.checkPrice(now, r, relayBurst)
}

// admit remembers another's request. It is the first to go if it alone is more
// than its origin's share, and then the route is nil.
func (rs *routes) admit(now time.Time, r *Request, back *cert.Certificate) *route {
	a := rs.open(now, r.Origin.Peer)
	rt := rs.remember(now, a, r, back)
	rs.makeRoom()
	if a.newest != rt {
		return nil
	}
	return rt
}

func (rs *routes) remember(now time.Time, a *account, r *Request, back *cert.Certificate) *route {
	rt := &route{terms: r.terms(), id: r.ID, account: a, until: now.Add(routeMemory), back: back}
	b, price := rt.price()
	a.meters[b].spend(now, price)
	if r.Kind.once() {
		a.lastMessage = max(a.lastMessage, rt.expires)
	}
	if a.oldest == nil {
		a.oldest = rt
	} else {
		a.newest.next = rt
	}
	a.newest = rt
	if rs.byID == nil {
		rs.byID = map[routeID]*route{}
	}
	rs.byID[routeID{a.peer, rt.id}] = rt
	rs.accounts.resize(a, rt.bytes())
	return rt
}

// keepReceipt stores the answer to a Unicast, out of its origin's share.
func (rs *routes) keepReceipt(rt *route, receipt []byte) {
	rs.accounts.resize(rt.account, cap(receipt)-cap(rt.receipt))
	rt.receipt = receipt
	rs.makeRoom()
}

func (rs *routes) makeRoom() {
	for rs.accounts.bytes > othersRoutes {
		a := rs.accounts.byBytes[0]
		a.floor = max(a.floor, a.oldest.expires)
		rs.forgetOldest(a)
	}
}

func (rs *routes) forgetOldest(a *account) {
	rt := a.oldest
	a.oldest = rt.next
	if a.oldest == nil {
		a.newest = nil
	}
	if a == rs.own && rt.kind.ranged() {
		rs.ownRanged--
	}
	delete(rs.byID, routeID{a.peer, rt.id})
	rs.accounts.resize(a, -rt.bytes())
}

// open returns a peer's account, made now if there is none.
func (rs *routes) open(now time.Time, id peer.ID) *account {
	rs.expire(now)
	a := rs.accounts.byPeer[id]
	if a == nil {
		if len(rs.accounts.byPeer) >= maxAccounts {
			rs.closeEarly(now, rs.accounts.idlest())
		}
		a = rs.accounts.insert(id)
	}
	rs.accounts.keep(now, a)
	rs.trim(now, a)
	return a
}

func (rs *routes) closeEarly(now time.Time, a *account) {
	if a.lastMessage > now.UnixMilli() {
		if rs.floors == nil {
			rs.floors = new([floorSlots]int64)
		}
		floor := rs.floor(a.peer)
		*floor = max(*floor, a.lastMessage)
	}
	for a.oldest != nil {
		rs.forgetOldest(a)
	}
	rs.accounts.remove(a)
}

func (rs *routes) floor(id peer.ID) *int64 { return &rs.floors[hashPeer(id, 0)%floorSlots] }

// trim forgets those of an account's requests that have had their time.
func (rs *routes) trim(now time.Time, a *account) {
	for a.oldest != nil && !now.Before(a.oldest.until) {
		rs.forgetOldest(a)
	}
}

// expire closes idle accounts. The others are trimmed as they are used.
func (rs *routes) expire(now time.Time) {
	for a := rs.accounts.idlest(); a != nil && !now.Before(a.until); a = rs.accounts.idlest() {
		rs.trim(now, a)
		if a.inDebt(now) {
			rs.accounts.keep(now, a)
		} else {
			rs.accounts.remove(a)
		}
	}
	if rs.own != nil {
		rs.trim(now, rs.own)
	}
	if len(rs.byID) == 0 && len(rs.accounts.byPeer) == 0 {
		*rs = routes{} // maps never shrink
	}
}
