// Package overlay drives a core on a libp2p host: it carries the messages, keeps
// the clock and authenticates the links. Package byzskip puts the public API on
// it, and the adversaries put a [Filter] into it.
package overlay

import (
	"context"
	crand "crypto/rand"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

var log = logging.Logger("skipstone/overlay")

const (
	protectTag   = "skipstone-neighbour"
	goodbyeGrace = time.Second
)

var (
	// ErrClosed is the error of a driver that has been closed.
	ErrClosed = errors.New("the overlay node is closed")
	// ErrRestarted ends the requests that are under way at a [Driver.Restart].
	ErrRestarted = errors.New("this machine's clock was corrected meanwhile")
)

// A Filter sees and may rewrite every message; see adversary.Adversary.
type Filter interface {
	Inbound(t *core.Table, from *cert.Certificate, msg core.Message) (pass bool, sends []core.Send)
	Outbound(core.Send) core.Message
}

// Hooks connect a driver to its user. Each may be zero.
type Hooks struct {
	// Deliver must not block. It may call the driver.
	Deliver func(core.Delivery)
	Filter  Filter
	// OutOfStep is called when most neighbours are found to agree on another time than ours. It must not block.
	OutOfStep func()
	// NoDetours makes one attempt at each request, as in the paper.
	NoDetours bool
	// NoShortcuts routes every query, also to owners that the roster lists.
	NoShortcuts bool
}

// A View is the core's table and whether it is still searching.
type View struct {
	Table     *core.Table
	Searching bool
	// Rejoining says that the search began with a [Driver.Restart].
	Rejoining bool
	// Outdated is closed when there is a newer view.
	Outdated chan struct{}
}

// A Driver is safe for concurrent use.
type Driver struct {
	*Book
	hooks Hooks
	view  atomic.Pointer[View]

	work    *task.Group   // whose end is that of all streams
	closing chan struct{} // asks links to finish
	writers sync.WaitGroup
	turn    chan struct{} // is held while fetching the roster from a member
	// hearsay bounds the inquiries about amendments that members' frames cause.
	hearsay inquiries

	mu        sync.Mutex
	node      *core.Node // nil once closed
	rejoining bool
	links     map[peer.ID]*link
	requests  map[uint64]*request
	times     map[peer.ID]*clock.Reading // by the senders of open streams
	claimed   roster.Mark                // the furthest, by anyone
	timer     *time.Timer
	deadline  time.Time
}

// A request is a call of [Driver.Request] in progress.
type request struct {
	// Guarded by Driver.mu.
	answers   []*core.Answer
	result    *core.Result
	restarted bool

	wake chan struct{}
}

// NewDriver starts a core that is alone until it is introduced or found.
func NewDriver(b *Book, hooks Hooks) *Driver {
	d := &Driver{
		Book:     b,
		hooks:    hooks,
		work:     task.NewGroup(),
		closing:  make(chan struct{}),
		turn:     make(chan struct{}, 1),
		hearsay:  newInquiries(),
		links:    map[peer.ID]*link{},
		requests: map[uint64]*request{},
		times:    map[peer.ID]*clock.Reading{},
	}
	state := b.Trust()
	d.node = d.newCore()
	d.view.Store(&View{Table: d.node.Table(), Outdated: make(chan struct{})})
	d.timer = time.AfterFunc(time.Hour, func() {
		d.Do(func(now time.Time, n *core.Node) {
			d.deadline = time.Time{}
			n.Tick(now)
		})
	})
	d.work.Go(func() { b.member.Follow(d.work, state, d.act) })
	d.work.Go(d.askSuspects)
	b.SetStreamHandler(wire.OverlayProtocol, inboundPerPeer, d.read)
	b.SetStreamHandler(wire.CertificateProtocol, certificateStreams, d.serveCertificate)
	d.serveRoster()
	d.serveAmendments()
	return d
}

// act drops the neighbours whose certificates have ended, and tells the others of urgent news at once.
func (d *Driver) act(before, after *trust.State) {
	amended := after.Charter() != before.Charter()
	if amended || after.Roster().EndsMore(before.Roster()) {
		d.Do(func(now time.Time, n *core.Node) { n.Review(now) })
	}
	if amended || after.Policy() != before.Policy() || after.Roster().RevokesMore(before.Roster()) {
		d.Refresh()
	}
}

func (d *Driver) newCore() *core.Node {
	var seed [32]byte
	crand.Read(seed[:])
	linked := d.connected
	if d.hooks.NoShortcuts {
		linked = nil
	}
	return core.New(d.Now(), core.Config{
		Params:    d.Charter().Params,
		Self:      d.Self().Certificate,
		Signer:    d.Book,
		NoDetours: d.hooks.NoDetours,
		Ended:     d.Ended,
		List:      func() core.List { return d.roster() },
		Linked:    linked,
		Rand:      rand.New(rand.NewChaCha8(seed)),
	})
}

// View returns the latest view.
func (d *Driver) View() *View { return d.view.Load() }

// Do runs fn on the core and carries out its output. It reports false, and does
// nothing, if the driver is closed.
func (d *Driver) Do(fn func(now time.Time, n *core.Node)) bool {
	d.mu.Lock()
	if d.node == nil {
		d.mu.Unlock()
		return false
	}
	fn(d.Now(), d.node)
	deliveries := d.flush()
	d.mu.Unlock()
	for _, delivery := range deliveries {
		if d.hooks.Deliver != nil {
			d.hooks.Deliver(delivery)
		}
	}
	return true
}

func (d *Driver) flush() []core.Delivery {
	out := d.node.Drain()
	for _, s := range out.Sends {
		if d.hooks.Filter != nil {
			s.Message = d.hooks.Filter.Outbound(s)
		}
		d.enqueue(s.To, s.Message)
	}
	for _, c := range out.Conflicts {
		d.Report(c)
	}
	for _, a := range out.Answers {
		if r := d.requests[a.ID]; r != nil {
			r.answers = append(r.answers, a)
			clock.Nudge(r.wake)
		}
	}
	for _, result := range out.Results {
		if r := d.requests[result.ID]; r != nil {
			r.result = &result
			clock.Nudge(r.wake)
		}
	}
	d.rejoining = d.rejoining && d.node.Searching()
	if old := d.View(); old.Table != d.node.Table() || old.Searching != d.node.Searching() {
		d.protect(old.Table.Neighbours(), d.node.Table().Neighbours())
		metrics.Neighbours.Add(float64(len(d.node.Table().Neighbours()) - len(old.Table.Neighbours())))
		d.view.Store(&View{d.node.Table(), d.node.Searching(), d.rejoining, make(chan struct{})})
		close(old.Outdated)
	}
	if next := d.node.Deadline(); !next.IsZero() && (d.deadline.IsZero() || next.Before(d.deadline)) {
		d.deadline = next
		d.timer.Reset(next.Sub(d.Now()))
	}
	return out.Deliveries
}

// protect keeps the connection manager from trimming neighbours.
func (d *Driver) protect(before, after []*cert.Certificate) {
	gone := make(map[peer.ID]bool, len(before))
	for _, m := range before {
		gone[m.Peer] = true
	}
	for _, m := range after {
		if !gone[m.Peer] {
			d.Host.ConnManager().Protect(m.Peer, protectTag)
		}
		delete(gone, m.Peer)
	}
	for id := range gone {
		d.Host.ConnManager().Unprotect(id, protectTag)
	}
}

var endings = map[core.Ending]string{
	core.Complete:   "complete",
	core.Partial:    "partial",
	core.Unanswered: "unanswered",
	core.TooWide:    "too wide",
}

// Request starts a request that expects answers, and waits for its result. It
// calls each, which may be nil, for every answer on the way.
func (d *Driver) Request(ctx context.Context, req core.Request, each func(*core.Answer)) (core.Result, error) {
	began := time.Now()
	r, id, err := &request{wake: make(chan struct{}, 1)}, uint64(0), ErrClosed
	d.Do(func(now time.Time, n *core.Node) {
		id, err = n.Start(now, req)
		if err == nil {
			d.requests[id] = r
		}
	})
	if err != nil {
		return core.Result{}, err
	}
	defer d.Do(func(_ time.Time, n *core.Node) {
		delete(d.requests, id)
		n.Cancel(id)
	})
	for {
		select {
		case <-r.wake:
		case <-ctx.Done():
			return core.Result{}, ctx.Err()
		case <-d.closing:
			return core.Result{}, ErrClosed
		}
		d.mu.Lock()
		answers, result, restarted := r.answers, r.result, r.restarted
		r.answers = nil
		d.mu.Unlock()
		for _, a := range answers {
			if each != nil {
				each(a)
			}
		}
		if result != nil {
			metrics.Requests.WithLabelValues(endings[result.Ending]).Observe(time.Since(began).Seconds())
			return *result, nil
		} else if restarted {
			return core.Result{}, ErrRestarted
		}
	}
}

// Refresh tells the neighbours, who tell theirs what is new to them, that our
// certificate or addresses have changed, or that the authority has news.
func (d *Driver) Refresh() {
	d.Do(func(now time.Time, n *core.Node) { n.Renew(now, d.Self().Certificate) })
}

// Restart sets a clock that jumps. The core's timers do not survive that, so a new core joins
// from the old one's neighbours and the contacts.
func (d *Driver) Restart(offset time.Duration, contacts []cert.Contact) {
	d.Do(func(_ time.Time, old *core.Node) {
		for _, r := range d.requests {
			r.restarted = true
			clock.Nudge(r.wake)
		}
		d.member.SetClock(offset)
		d.Learn(contacts)
		if _, err := d.readdress(true); err != nil {
			log.Errorw("cannot sign our addresses", "err", err)
		}
		d.node, d.deadline, d.rejoining = d.newCore(), time.Time{}, true
		d.node.Introduce(d.Now(), slices.Concat(cert.Certificates(contacts), old.Table().Neighbours()))
	})
}

// Close says goodbye to the neighbours and ends all streams. It leaves the host open.
func (d *Driver) Close() {
	d.Do(func(_ time.Time, n *core.Node) { n.Leave() })
	d.mu.Lock()
	if d.node == nil {
		d.mu.Unlock()
		return
	}
	d.node = nil
	d.timer.Stop()
	d.mu.Unlock()

	// The stream handler stays, and refuses. Removing it would push an identify
	// message to every peer, and go-libp2p v0.50 deadlocks in Host.Close when it
	// gets more than a few of those, as it does when a network shuts down at once.
	close(d.closing)
	giveUp := time.AfterFunc(goodbyeGrace, d.work.Stop)
	d.writers.Wait()
	giveUp.Stop()
	d.work.Close()
	d.protect(d.View().Table.Neighbours(), nil)
	metrics.Neighbours.Sub(float64(len(d.View().Table.Neighbours())))
}
