package core

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Signer signs for one member and checks the signatures of all.
type Signer interface {
	Sign(message []byte) []byte
	Verify(signer *cert.Certificate, message, signature []byte) bool
}

// Config is what a [Node] is made from. Zero durations take their defaults.
type Config struct {
	Params cert.Params
	Self   *cert.Certificate
	Signer Signer
	// Rand draws request IDs and nonces. Outside a simulation it must be
	// unpredictable.
	Rand *rand.Rand
	// Ended, if not nil, reports which certificates are void before their time. Call
	// [Node.Review] when it has more to report.
	Ended func(*cert.Certificate) bool
	// List, if not nil, returns the authority's latest list, which may be empty.
	List func() List
	// Linked, if not nil, reports whether the driver has a connection to a peer. It turns
	// shortcuts on: a [Query] goes straight to the listed owners, and is routed as well
	// unless all of them are linked and answer as the list says.
	Linked func(peer.ID) bool

	// ProbeInterval is how often neighbours hear from each other (30 s).
	ProbeInterval time.Duration
	// AskTimeout is how long a member has to answer a probe (5 s). Three misses
	// in a row evict a neighbour.
	AskTimeout time.Duration
	// RoundTrip stands in for measured round trips until there are some (100 ms).
	RoundTrip time.Duration
	// NoDetours makes one attempt at each request, as in the paper, and takes no shortcut.
	NoDetours bool
}

// Output is what a driver must carry out.
type Output struct {
	// Sends go out on a best-effort basis, in order for each receiver.
	Sends []Send
	// Deliveries are for the application.
	Deliveries []Delivery
	// Answers to the node's own requests, verified, as they arrive.
	Answers []*Answer
	// Results end the node's own requests, after their last answer.
	Results []Result
	// Conflicts are as they are noticed, each perhaps many times.
	Conflicts []Conflict
}

// A Conflict is two live certificates for one key, which is proof that the
// authority has misbehaved or lost its key. The incumbent keeps its place.
type Conflict struct{ Incumbent, Rival *cert.Certificate }

// A Send is a message for one peer.
type Send struct {
	To      *cert.Certificate
	Message Message
}

// A Delivery is a verified request that has reached a member it is meant for.
// The driver replies to a [Query] or a [Unicast] with [Node.Answer], or calls
// [Node.Decline]. A Query is delivered again for each attempt; the other kinds, at most once.
type Delivery struct {
	*Request
	Hops int
}

// A Node is one member's protocol state. It is not safe for concurrent use.
// All times given to it are on the authority's clock.
type Node struct {
	cfg     Config
	born    time.Time
	table   *Table
	members *membership // nil while the table is fixed
	routes  routes
	lookups []*lookup
	rtt     roundTrips
	absent  absences
	dials   meter // of shortcuts
	left    bool
	out     Output
}

// New returns a node that is alone until it is given introducers, or others
// find it.
func New(now time.Time, cfg Config) *Node {
	n := NewFixed(now, cfg, NewTable(cfg.Params, cfg.Self, nil))
	n.members = newMembership(now, n)
	return n
}

// NewFixed returns a node that routes by the given table and never changes it.
// It is light enough to simulate by the hundred thousand.
func NewFixed(now time.Time, cfg Config, table *Table) *Node {
	cfg.ProbeInterval = cmp.Or(cfg.ProbeInterval, 30*time.Second)
	cfg.AskTimeout = cmp.Or(cfg.AskTimeout, 5*time.Second)
	cfg.RoundTrip = cmp.Or(cfg.RoundTrip, 100*time.Millisecond)
	return &Node{cfg: cfg, born: now, table: table}
}

// Table returns the current table. It is another pointer after each change.
func (n *Node) Table() *Table { return n.table }

// Drain returns the output since the last call.
func (n *Node) Drain() Output {
	out := n.out
	n.out = Output{}
	return out
}

// Receive handles a message that came over a link authenticated as from. The
// error says why the message was dropped; duplicates and late answers are
// dropped without one.
func (n *Node) Receive(now time.Time, from *cert.Certificate, msg Message) error {
	switch {
	case n.left:
		return nil
	case n.void(now, from):
		return fmt.Errorf("the sender's certificate has %w", ErrExpired)
	}
	n.notePresent(now, from, msg)
	switch msg := msg.(type) {
	case *Bye:
		n.noteAbsent(now, from, absence{broke: now, excused: true})
	case *Forward:
		err := n.receiveForward(now, from, msg)
		if errors.Is(err, ErrLimit) && isShortcut(from, msg) {
			n.decline(msg.Request)
		}
		return err
	case *Answer:
		return n.receiveAnswer(now, from, msg)
	}
	if n.members == nil {
		return nil
	}
	return n.members.receive(now, from, msg)
}

// Deadline returns when [Node.Tick] is next due, or the zero time for never.
func (n *Node) Deadline() time.Time {
	var next time.Time
	if n.members != nil {
		next = n.members.wake
	}
	for _, l := range n.lookups {
		if next.IsZero() || l.wake.Before(next) {
			next = l.wake
		}
	}
	return next
}

// Tick does what has come due.
func (n *Node) Tick(now time.Time) {
	n.routes.expire(now)
	if n.members != nil && !now.Before(n.members.wake) {
		n.members.step(now)
	}
	for _, l := range slices.Clone(n.lookups) { // review may remove
		if !now.Before(l.wake) {
			n.review(now, l)
		}
	}
}

// Introduce starts or widens a join from the given members, who need not be
// alive or honest. One that is both is enough.
func (n *Node) Introduce(now time.Time, introducers []*cert.Certificate) {
	if n.members != nil {
		n.members.introduce(now, introducers)
	}
}

// Searching reports whether the node expects its table to grow shortly: it has
// heard of members that it has yet to ask, or has only just asked.
func (n *Node) Searching() bool { return n.members != nil && n.members.searching }

// Unreachable tells the node that its link to m broke or could not be made. It
// hastens the probes that decide whether m is gone.
func (n *Node) Unreachable(now time.Time, m *cert.Certificate) {
	n.noteAbsent(now, m, absence{broke: now})
	if n.members != nil {
		n.members.unreachable(now, m)
	}
}

// Review drops the neighbours whose certificates have become void.
func (n *Node) Review(now time.Time) {
	if n.members != nil {
		n.members.step(now)
	}
}

// Renew gives the node its latest certificate, which is for the same place, and
// probes the neighbours so that they learn of it.
func (n *Node) Renew(now time.Time, self *cert.Certificate) {
	n.cfg.Self = self
	n.table = NewTable(n.cfg.Params, self, n.table.Neighbours())
	if n.members == nil {
		return
	}
	n.members.rebuild()
	for _, e := range n.members.entries {
		if e.asked.IsZero() {
			e.due = now
		}
	}
	n.members.step(now)
}

// Leave says goodbye to the neighbours and ends all requests. The node then
// ignores all input, and keeps its last table.
func (n *Node) Leave() {
	if n.left {
		return
	}
	for _, m := range n.table.Neighbours() {
		n.send(m, &Bye{})
	}
	for _, l := range n.lookups {
		n.out.Results = append(n.out.Results, Result{ID: l.request.ID, Ending: Unanswered})
	}
	n.left, n.members, n.lookups = true, nil, nil
}

// void reports whether a certificate has expired or ended early.
func (n *Node) void(now time.Time, c *cert.Certificate) bool {
	return c.Expired(now) || n.cfg.Ended != nil && n.cfg.Ended(c)
}

func (n *Node) conflict(now time.Time, incumbent, rival *cert.Certificate) {
	if rival.Peer != incumbent.Peer && !rival.Client && !n.void(now, rival) && !n.void(now, incumbent) {
		n.out.Conflicts = append(n.out.Conflicts, Conflict{incumbent, rival})
	}
}

func (n *Node) send(to *cert.Certificate, msg Message) {
	n.out.Sends = append(n.out.Sends, Send{to, msg})
}
