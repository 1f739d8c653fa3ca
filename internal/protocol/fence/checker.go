package fence

import (
	"context"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
)

const (
	maxVisitors = 8192
	askTimeout  = 4 * time.Second
	// After an inquiry that fails, the peer is refused at once for a time that doubles.
	minPause = time.Second
	maxPause = 30 * time.Second
)

// A Node is what a checker asks of the member whose host it guards. An overlay.Book is one.
type Node interface {
	Trust() *trust.State
	Self() cert.Contact
	Live(*cert.Certificate) bool
	Ended(*cert.Certificate) bool
	// Certificate returns the newest that has been seen of a peer, or nil.
	Certificate(peer.ID) *cert.Certificate
	AskCertificate(context.Context, peer.ID) (*cert.Certificate, error)
	// Guards reports whether a protocol's handler demands a certificate itself.
	Guards(protocol.ID) bool
}

// Config is what a checker goes by.
type Config struct {
	Host host.Host
	Node Node
	// CaughtUp is closed once the node has had its chance to hear what it missed while it was down.
	CaughtUp <-chan struct{}
	// Dismissed reports whether the node knows that it is no member any more.
	Dismissed func() bool
}

// A Checker decides for one node who is let through.
type Checker struct {
	ctx       context.Context
	host      host.Host
	node      Node
	caughtUp  <-chan struct{}
	dismissed func() bool

	mu       sync.Mutex // of the visitors' fields
	visitors *lru.Cache[peer.ID, *visitor]
}

// A visitor is what we know of a connected peer.
type visitor struct {
	// certificate was live when we took it. The book may forget one, or have a newer one.
	certificate *cert.Certificate
	// inquiry is closed when the one under way ends, and nil if there is none.
	inquiry chan struct{}
	pauses  *backoff.ExponentialBackOff
	retry   time.Time
	// spurned says that one of our own streams to it was refused.
	spurned bool
	// since is when a sweep found it without a live certificate.
	since time.Time
}

// Attach has a node decide from now on, in place of any earlier one. The caller must run
// [Checker.Keep]. Once ctx has ended, a private network lets nobody through.
func (f *Fence) Attach(ctx context.Context, cfg Config) *Checker {
	c := &Checker{ctx: ctx, host: cfg.Host, node: cfg.Node, caughtUp: cfg.CaughtUp, dismissed: cfg.Dismissed}
	c.visitors, _ = lru.New[peer.ID, *visitor](maxVisitors) // fails only for a size below 1
	if former := f.checker.Swap(c); former != nil && former.node.Trust().Policy().Private() {
		for _, id := range c.network().Peers() { // see startAfresh
			c.hangUp(id)
		}
	}
	f.attach.Do(func() { close(f.attached) })
	return c
}

func (c *Checker) network() network.Network { return c.host.Network() }

func (c *Checker) hangUp(id peer.ID) { _ = c.network().ClosePeer(id) }

func (c *Checker) admits(u use) bool {
	if c.public(u) || c.calling(u) {
		return true
	}
	if !u.routing() { // which is what brings the news
		select {
		case <-c.caughtUp:
		case <-c.ctx.Done():
		}
	}
	if !c.node.Trust().Policy().Private() || c.guarded(u) && c.serving() {
		return true
	}
	if c.serving() && !c.member(u.peer) {
		<-c.inquire(u.peer)
	}
	if c.serving() && c.member(u.peer) {
		return true
	}
	c.with(u.peer, func(v *visitor) { v.spurned = v.spurned || u.dir == network.DirOutbound })
	return false
}

// serving reports whether we are a member ourselves. One that is not hears of no revocations.
func (c *Checker) serving() bool {
	return c.ctx.Err() == nil && c.node.Live(c.node.Self().Certificate) && !c.dismissed()
}

func (c *Checker) with(id peer.ID, change func(*visitor)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	v, ok := c.visitors.Get(id)
	if !ok {
		v = &visitor{pauses: task.Backoff(minPause, maxPause)}
		c.visitors.Add(id, v)
	}
	change(v)
}

// member reports whether we hold a live certificate of a peer. It counts clients too.
func (c *Checker) member(id peer.ID) (live bool) {
	c.with(id, func(v *visitor) {
		if newest := c.node.Certificate(id); c.node.Live(newest) {
			v.certificate = newest
		}
		live = c.node.Live(v.certificate)
		if live {
			v.pauses.Reset()
			v.retry, v.since = time.Time{}, time.Time{}
		}
	})
	return live
}

// inquire asks for a peer's certificate, unless that is under way or has just failed. The
// result is closed when it is over.
func (c *Checker) inquire(id peer.ID) <-chan struct{} {
	done := make(chan struct{})
	c.with(id, func(v *visitor) {
		switch {
		case v.inquiry != nil:
			done = v.inquiry
		case time.Now().Before(v.retry) || c.node.Trust().Revoked(id):
			close(done)
		default:
			v.inquiry = done
			go func() {
				defer close(done)
				c.ask(id)
				c.mu.Lock()
				defer c.mu.Unlock()
				v.inquiry, v.retry = nil, time.Now().Add(v.pauses.NextBackOff())
			}()
		}
	})
	return done
}

func (c *Checker) ask(id peer.ID) {
	if len(c.network().ConnsToPeer(id)) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, askTimeout)
	defer cancel()
	shown, err := c.node.AskCertificate(ctx, id)
	if err == nil {
		c.with(id, func(v *visitor) { v.certificate = shown })
	}
}
