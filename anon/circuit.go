package anon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-yamux/v5"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	defaultHops = 3
	maxHops     = 8

	// A build gives up after this many attempts, or this long.
	maxAttempts  = 12
	buildTimeout = time.Minute
	// probation is how long after its building a circuit's breaking counts against
	// the guard, which could otherwise refuse by waiting.
	probation = time.Minute
)

// A Circuit is a path through relays to the last of them. It is safe for
// concurrent use.
type Circuit struct {
	session *yamux.Session
	relays  []Relay
	built   time.Time
	closed  atomic.Bool   // by us
	retired chan struct{} // closed when the pool replaces it early
}

// BuildCircuit builds a circuit of 2 to 8 relays, or with hops 0 of the node's
// usual length. The caller closes it. Errors wrap [ErrNoCircuit].
func (n *Node) BuildCircuit(ctx context.Context, hops int) (*Circuit, error) {
	if hops == 0 {
		hops = n.hops
	}
	if err := checkHops(hops); err != nil {
		return nil, err
	}
	return n.build(ctx, hops, "", maxAttempts)
}

// build ends the circuit at target, unless that is empty.
func (n *Node) build(ctx context.Context, hops int, target cert.Key, attempts int) (c *Circuit, err error) {
	ctx, cancel := n.within(ctx)
	defer cancel()
	ctx, cancel = context.WithTimeout(ctx, buildTimeout)
	defer cancel()
	if err := n.Wait(ctx); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoCircuit, err)
	}
	for attempt := range attempts {
		if c, err = n.attempt(ctx, hops, target); err == nil {
			return c, nil
		}
		log.Debugw("cannot build a circuit", "err", err)
		last := attempt == attempts-1
		// Where most slots are vacant, the draws can miss relays that are there.
		if table, _ := n.overlay.Table(); errors.Is(err, pathing.ErrTooFew) && (len(table.Neighbours()) < hops || last) {
			return nil, fmt.Errorf("%w: %w for %d hops; it needs that many running members besides this one, in different public subnets", ErrNoCircuit, err, hops)
		}
		if last || target != "" && errors.Is(err, pathing.ErrRedraw) || !clock.Sleep(ctx, time.Duration(attempt)*20*time.Millisecond) {
			break
		}
	}
	return nil, fmt.Errorf("%w: the last attempt failed at %w", ErrNoCircuit, errors.Join(err, ctx.Err()))
}

func (n *Node) attempt(ctx context.Context, hops int, target cert.Key) (c *Circuit, err error) {
	began, p := time.Now(), n.newPath(ctx)
	guard, err := n.chooser.Build(p, hops, n.newestGroup(), target)
	if !slices.Equal(n.chooser.Guards(), n.state.read().Guards) {
		n.state.updateOrLog(func(v *saved) { v.Guards = n.chooser.Guards() })
	}
	if err == nil {
		c, err = p.open()
	}
	metrics.CircuitBuilds.WithLabelValues(map[bool]string{true: "built", false: "failed"}[err == nil]).Observe(time.Since(began).Seconds())
	if err != nil {
		p.Reset()
		return nil, err
	}
	n.pool.track(c)
	n.spawn(func() {
		<-c.session.CloseChan()
		if n.pool.forget(c); target == "" && !c.closed.Load() && n.ctx.Err() == nil && time.Since(c.built) < probation {
			n.chooser.Blame(guard)
		}
	})
	return c, nil
}

// Relays returns the circuit's relays, the guard first.
func (c *Circuit) Relays() []Relay { return slices.Clone(c.relays) }

func (c *Circuit) endsLike(other *Circuit) bool {
	return other != nil && c.relays[len(c.relays)-1] == other.relays[len(other.relays)-1]
}

// Open returns a connection to a service of the last relay; see [Node.Handle]. It
// costs no round trip. If the relay has no such service, reading fails.
func (c *Circuit) Open(ctx context.Context, service string) (net.Conn, error) {
	stream, err := c.session.OpenStream(ctx)
	if err != nil {
		return nil, fmt.Errorf("the circuit has ended: %w", err)
	}
	if err := frame.Write(stream, &pb.Service{Name: service}); err != nil {
		return nil, errors.Join(fmt.Errorf("the circuit has ended: %w", err), stream.Reset())
	}
	return stream, nil
}

// begin opens a service, and exchanges one frame each way. The connection goes on.
func (c *Circuit) begin(ctx context.Context, service string, request, reply proto.Message) (net.Conn, error) {
	conn, err := c.Open(ctx, service)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err = frame.Write(conn, request); err == nil {
		err = frame.Read(conn, wire.MaxFrame, reply)
	}
	if !stop() || err != nil {
		return nil, errors.Join(errors.New("the last relay does not answer"), err, ctx.Err(), conn.Close())
	}
	return conn, nil
}

func (c *Circuit) call(ctx context.Context, service string, request, reply proto.Message) error {
	conn, err := c.begin(ctx, service, request, reply)
	if err == nil {
		_ = conn.Close()
	}
	return err
}

// Close ends the circuit and its connections.
func (c *Circuit) Close() error {
	c.closed.Store(!c.session.IsClosed() || c.closed.Load())
	return c.session.Close()
}
