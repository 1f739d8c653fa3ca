package fence

import (
	"context"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
)

const (
	maxVisitors = 8192
	askTimeout  = 4 * time.Second
	// After an inquiry that fails, the peer is refused at once for a time that doubles.
	minPause = time.Second
	maxPause = 30 * time.Second
)

// A Node is what a sentry needs of the member that posts it.
type Node struct {
	Book *overlay.Book
	// CaughtUp is closed once the node has had its chance to hear what it missed while it was down.
	CaughtUp <-chan struct{}
	// Dismissed reports whether the node knows that it is no member any more.
	Dismissed func() bool
}

// A Sentry decides for one node who is let through.
type Sentry struct {
	ctx       context.Context
	book      *overlay.Book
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
	pause   time.Duration
	retry   time.Time
	// spurned says that one of our own streams to it was refused.
	spurned bool
	// since is when a sweep found it without a live certificate.
	since time.Time
}

// Post has a node decide from now on, in place of any earlier one. The caller must run
// [Sentry.Keep]. Once ctx has ended, a private network lets nobody through.
func (f *Fence) Post(ctx context.Context, n Node) *Sentry {
	s := &Sentry{ctx: ctx, book: n.Book, caughtUp: n.CaughtUp, dismissed: n.Dismissed}
	s.visitors, _ = lru.New[peer.ID, *visitor](maxVisitors) // fails only for a size below 1
	if former := f.sentry.Swap(s); former != nil && former.book.Policy().Private() {
		for _, id := range s.network().Peers() { // see startAfresh
			s.hangUp(id)
		}
	}
	f.post.Do(func() { close(f.posted) })
	return s
}

func (s *Sentry) network() network.Network { return s.book.Host.Network() }

func (s *Sentry) hangUp(id peer.ID) { _ = s.network().ClosePeer(id) }

func (s *Sentry) admits(u use) bool {
	if s.public(u) || s.calling(u) {
		return true
	}
	if !u.routing() { // which is what brings the news
		select {
		case <-s.caughtUp:
		case <-s.ctx.Done():
		}
	}
	if !s.book.Policy().Private() || s.guarded(u) && s.serving() {
		return true
	}
	if s.serving() && !s.member(u.peer) {
		<-s.inquire(u.peer)
	}
	if s.serving() && s.member(u.peer) {
		return true
	}
	s.with(u.peer, func(v *visitor) { v.spurned = v.spurned || u.dir == network.DirOutbound })
	return false
}

// serving reports whether we are a member ourselves. One that is not hears of no revocations.
func (s *Sentry) serving() bool {
	return s.ctx.Err() == nil && s.book.Live(s.book.Self().Certificate) && !s.dismissed()
}

func (s *Sentry) with(id peer.ID, change func(*visitor)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	v, ok := s.visitors.Get(id)
	if !ok {
		v = new(visitor)
		s.visitors.Add(id, v)
	}
	change(v)
}

// member reports whether we hold a live certificate of a peer. It counts clients too.
func (s *Sentry) member(id peer.ID) (live bool) {
	s.with(id, func(v *visitor) {
		if newest := s.book.Certificate(id); s.book.Live(newest) {
			v.certificate = newest
		}
		if live = s.book.Live(v.certificate); live {
			v.pause, v.retry, v.since = 0, time.Time{}, time.Time{}
		}
	})
	return live
}

// inquire asks for a peer's certificate, unless that is under way or has just failed. The
// result is closed when it is over.
func (s *Sentry) inquire(id peer.ID) <-chan struct{} {
	done := make(chan struct{})
	s.with(id, func(v *visitor) {
		switch {
		case v.inquiry != nil:
			done = v.inquiry
		case time.Now().Before(v.retry) || s.book.Revoked(id):
			close(done)
		default:
			v.inquiry = done
			go func() {
				defer close(done)
				s.ask(id)
				s.mu.Lock()
				defer s.mu.Unlock()
				v.pause = min(max(2*v.pause, minPause), maxPause)
				v.inquiry, v.retry = nil, time.Now().Add(v.pause)
			}()
		}
	})
	return done
}

func (s *Sentry) ask(id peer.ID) {
	if len(s.network().ConnsToPeer(id)) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, askTimeout)
	defer cancel()
	shown, err := s.book.AskCertificate(ctx, id)
	if err == nil {
		s.with(id, func(v *visitor) { v.certificate = shown })
	}
}
