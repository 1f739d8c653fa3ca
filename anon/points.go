package anon

import (
	"context"
	"io"
	"math"
	"net"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a relay's part in others' hidden services.

const (
	introductionService = "skipstone/introductions/1"
	rendezvousService   = "skipstone/rendezvous/1"

	maxSubscribers = 1024
	// A request costs each of a point's services a pairing, so a point passes on
	// only so many, and a service takes no more from any one point.
	requestsPerSecond = 10
	requestBurst      = 50

	cookieSize = 32
	maxWaiting = 1024
	// meetingTimeout is how long a service waits at a rendezvous for its client.
	meetingTimeout = time.Minute
)

// points is a multi-connected introduction point. It is told no names, and passes
// each request to all its services, so it cannot tell whom one is for.
type points struct {
	mu          sync.Mutex
	subscribers map[chan []byte]struct{}
	pace        *rate.Limiter
}

func (p *points) serve(ctx context.Context, conn net.Conn) {
	requests := make(chan []byte, requestBurst)
	p.mu.Lock()
	if p.subscribers == nil {
		p.subscribers, p.pace = map[chan []byte]struct{}{}, rate.NewLimiter(requestsPerSecond, requestBurst)
	}
	full := len(p.subscribers) >= maxSubscribers
	p.subscribers[requests] = struct{}{}
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.subscribers, requests)
	}()

	var request []byte
	for err := frame.Read(conn, 1, &pb.Blob{}); err == nil && !full && frame.Write(conn, &pb.Blob{Data: request}) == nil; {
		select {
		case request = <-requests:
		case <-ctx.Done():
			return
		}
	}
}

func (p *points) pass(request []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.subscribers) == 0 || !p.pace.Allow() {
		return
	}
	for requests := range p.subscribers {
		select {
		case requests <- request:
		default:
		}
	}
}

// rendezvous joins a service's circuit to its client's. What passes between them
// is under a key of their own.
type rendezvous struct {
	mu      sync.Mutex
	waiting map[[cookieSize]byte]chan<- guest
}

type guest struct {
	net.Conn
	done chan<- struct{}
}

func (r *rendezvous) serve(ctx context.Context, conn net.Conn) {
	var m pb.Meeting
	if frame.Read(conn, maxStep, &m) != nil || len(m.Cookie) != cookieSize {
		return
	}
	cookie := [cookieSize]byte(m.Cookie)
	if !m.Host {
		if host := r.take(cookie); host != nil && frame.Write(conn, &pb.Blob{}) == nil {
			done := make(chan struct{})
			host <- guest{conn, done}
			clock.SleepOr(ctx, math.MaxInt64, done)
		}
		return
	}
	arrival, ok := r.expect(cookie)
	if !ok {
		return
	}
	err := frame.Write(conn, &pb.Blob{})
	if client, came := r.await(ctx, cookie, arrival); came {
		defer close(client.done)
		if err == nil {
			splice(conn, client)
		}
	}
}

func (r *rendezvous) expect(cookie [cookieSize]byte) (<-chan guest, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting == nil {
		r.waiting = map[[cookieSize]byte]chan<- guest{}
	}
	if r.waiting[cookie] != nil || len(r.waiting) >= maxWaiting {
		return nil, false
	}
	arrival := make(chan guest, 1)
	r.waiting[cookie] = arrival
	return arrival, true
}

// take returns nil if nobody waits. A cookie is good once.
func (r *rendezvous) take(cookie [cookieSize]byte) chan<- guest {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer delete(r.waiting, cookie)
	return r.waiting[cookie]
}

// await gives up after a time. A client that has taken the cookie just then is
// left until its circuit ends, which it does when nobody answers.
func (r *rendezvous) await(ctx context.Context, cookie [cookieSize]byte, arrival <-chan guest) (guest, bool) {
	select {
	case client := <-arrival:
		return client, true
	case <-time.After(meetingTimeout):
	case <-ctx.Done():
	}
	r.take(cookie)
	return guest{}, false
}

// splice copies both ways until either ends.
func splice(a, b net.Conn) {
	ended := make(chan struct{}, 2)
	for _, way := range [][2]net.Conn{{a, b}, {b, a}} {
		go func() {
			_, _ = io.Copy(way[0], way[1])
			ended <- struct{}{}
		}()
	}
	<-ended
	_, _ = a.Close(), b.Close()
}
