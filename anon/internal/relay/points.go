package relay

import (
	"context"
	"net"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Requests with a pass have limits of their own, for each pass and for all. One member's
// passes come to a fifteenth of the second.
const (
	knocksPerPass   = 0.2 // a second
	passBurst       = 4
	knocksPerSecond = 50
	knockBurst      = 256
	// knocksPerCircuit bounds the signatures that a circuit can have us check.
	knocksPerCircuit = 4
)

// A Point is a multi-connected introduction point. It is told no names, and passes
// each request to all its services, so it cannot tell whom one is for.
type Point struct {
	view            *view.View
	plain, favoured *rate.Limiter
	perPass         *limit.Rates[view.PassID]
	seen            onion.Replays

	mu          sync.Mutex
	subscribers map[*subscriber]bool
}

// A subscriber is one circuit. So the relay's room for circuits is the room for these.
type subscriber struct {
	taken           atomic.Bool
	plain, favoured chan *pb.Request
}

func newPoint(v *view.View) *Point {
	return &Point{
		view: v, plain: rate.NewLimiter(wire.RequestsPerSecond, wire.RequestBurst), favoured: rate.NewLimiter(knocksPerSecond, knockBurst),
		perPass: limit.NewRates[view.PassID](knocksPerPass, passBurst), subscribers: map[*subscriber]bool{},
	}
}

func (p *Point) serveSubscriber(ctx context.Context, conn net.Conn) {
	s := mux.Shared(ctx, func() *subscriber { return new(subscriber) })
	if s.taken.Swap(true) || frame.Read(conn, 1, &pb.Blob{}) != nil {
		return
	}
	s.plain, s.favoured = make(chan *pb.Request, wire.RequestBurst), make(chan *pb.Request, knockBurst)
	p.mu.Lock()
	p.subscribers[s] = true
	p.mu.Unlock()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.subscribers, s)
	}()

	ctx = untilHungUp(ctx, conn)
	for request := new(pb.Request); frame.Write(conn, request) == nil; {
		if len(s.favoured) > 0 {
			request = <-s.favoured
			continue
		}
		select {
		case request = <-s.favoured:
		case request = <-s.plain:
		case <-ctx.Done():
			return
		}
	}
}

type knocks struct{ atomic.Int32 }

// serveKnock takes a request from a circuit, where no flood of onions can crowd it out.
func (p *Point) serveKnock(ctx context.Context, conn net.Conn) {
	request := new(pb.Request)
	if mux.Shared(ctx, func() *knocks { return new(knocks) }).Add(1) > knocksPerCircuit ||
		frame.Read(conn, 2*onion.MessageSize, request) != nil || len(request.Sealed) != onion.MessageSize {
		return
	}
	// Only what has been verified goes on, whatever else the frame has.
	switch pass, t := p.view.Pass(request), request.Pass; {
	case pass != "" && !p.seen.First(onion.Tag(request.Sealed)): // any subscriber could use the pass up
	case pass != "" && p.perPass.For(pass).Allow() && p.favoured.Allow():
		p.spread(&pb.Request{Sealed: request.Sealed, Pass: &pb.Token{Term: t.Term, Key: t.Key, Signature: t.Signature, Proof: t.Proof}})
	default:
		p.pass(request.Sealed)
	}
	_ = frame.Write(conn, &pb.Blob{})
}

// pass passes on a request that has no pass.
func (p *Point) pass(sealed []byte) {
	if p.plain.Allow() {
		p.spread(&pb.Request{Sealed: sealed})
	}
}

func (p *Point) spread(request *pb.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for s := range p.subscribers {
		queue := s.plain
		if request.Pass != nil {
			queue = s.favoured
		}
		select {
		case queue <- request:
		default:
		}
	}
}
