package anon

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

const (
	// readyCircuits are built ahead, as each use finds fewer.
	readyCircuits = 3
	// rotation is how long a circuit takes new connections.
	rotation = 10 * time.Minute
	// lingering is how long it then stays for a caller that has only just been given it.
	lingering = 15 * time.Second
	// maxReplaced is how many ready circuits one caller may have replaced in search of
	// another last relay. A small network may have no other.
	maxReplaced = 2
)

// A pool is the node's own circuits.
type pool struct {
	mu       sync.Mutex
	all      []*Circuit
	ready    []*Circuit // shared; the first is the current one
	building int
	changed  chan struct{} // closed when a build ends
	err      error         // of that build
}

func (p *pool) track(c *Circuit) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.all = append(p.all, c)
}

func (p *pool) forget(c *Circuit) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.all = slices.DeleteFunc(p.all, func(other *Circuit) bool { return other == c })
}

// Circuits returns the node's open circuits, oldest first.
func (n *Node) Circuits() []*Circuit {
	n.pool.mu.Lock()
	defer n.pool.mu.Unlock()
	return slices.Clone(n.pool.all)
}

// Circuit returns one of the circuits that the node keeps ready and shares among
// its callers, other than those to avoid. The node closes it, once it is old and
// idle. A caller avoids a circuit whose last relay has failed it, and gets one with
// another last relay if a few tries find one.
func (n *Node) Circuit(ctx context.Context, avoid ...*Circuit) (*Circuit, error) {
	p := &n.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	for waited, replaced := false, 0; ; waited = true {
		p.ready = slices.DeleteFunc(p.ready, func(c *Circuit) bool { return c.session.IsClosed() || time.Since(c.built) > rotation })
		i, failing := slices.IndexFunc(p.ready, func(c *Circuit) bool { return !slices.ContainsFunc(avoid, c.endsLike) }), waited && p.err != nil
		if i < 0 && (failing || replaced >= maxReplaced) {
			i = slices.IndexFunc(p.ready, func(c *Circuit) bool { return !slices.Contains(avoid, c) })
		}
		if i < 0 && failing {
			return nil, p.err
		} else if i < 0 && len(p.ready) >= readyCircuits {
			close(p.ready[0].retired)
			p.ready, replaced = p.ready[1:], replaced+1
		}
		for len(p.ready)+p.building < readyCircuits {
			if !n.spawn(n.replenish) {
				return nil, net.ErrClosed
			}
			p.building++
		}
		if i >= 0 {
			return p.ready[i], nil
		}
		if p.changed == nil {
			p.changed = make(chan struct{})
		}
		changed := p.changed
		p.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		if p.mu.Lock(); ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
}

// replenish builds one ready circuit, and sees it through to its end.
func (n *Node) replenish() {
	c, err := n.BuildCircuit(n.ctx, 0)
	p := &n.pool
	p.mu.Lock()
	if p.building, p.err = p.building-1, err; err == nil {
		p.ready = append(p.ready, c)
	}
	if p.changed != nil {
		close(p.changed)
		p.changed = nil
	}
	p.mu.Unlock()
	if err != nil {
		return
	}
	defer c.Close()
	// Left open, replaced circuits would use up our share of the guard.
	select {
	case <-time.After(rotation):
	case <-c.retired:
	case <-c.session.CloseChan():
	case <-n.ctx.Done():
	}
	for clock.SleepOr(n.ctx, lingering, c.session.CloseChan()) && !c.session.IsClosed() && c.session.NumStreams() > 0 {
	}
}

// Open returns a connection to a service of the last relay of a ready circuit.
func (n *Node) Open(ctx context.Context, service string) (conn net.Conn, err error) {
	var failed []*Circuit
	for range readyCircuits + 1 {
		c, buildErr := n.Circuit(ctx, failed...)
		if buildErr != nil {
			return nil, buildErr
		}
		if conn, err = c.Open(ctx, service); err == nil {
			break
		}
		failed = append(failed, c)
	}
	return conn, err
}
