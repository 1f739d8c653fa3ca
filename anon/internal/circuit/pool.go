package circuit

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

const (
	// Spares is how many circuits are built ahead, as each use finds fewer.
	Spares = 3
	// Rotation is how long a circuit takes new connections.
	Rotation = 10 * time.Minute
	// lingering is how long it then stays for a caller that has only just been given it.
	lingering = 15 * time.Second
	// unneeded is how long one that has a label stays unused.
	unneeded = 30 * time.Second
	// With maxShared in use, one that has been idle for a second makes room.
	maxShared = 48
	// maxReplaced is how many circuits one caller may be refused in search of another last
	// relay. A small network may have no other.
	maxReplaced = 3
)

// A Label marks what may share circuits. What has different labels never does.
type Label string

type labelKey struct{}

// WithLabel returns a context whose circuits are those of the label.
func WithLabel(ctx context.Context, label Label) context.Context {
	return context.WithValue(ctx, labelKey{}, label)
}

// LabelOf returns a context's label, which is empty if it has been given none.
func LabelOf(ctx context.Context) Label {
	label, _ := ctx.Value(labelKey{}).(Label)
	return label
}

// A pool is the circuits that a client keeps for its callers.
type pool struct {
	client *Client

	mu sync.Mutex
	// entries are in the order in which their building began, and are used in that order.
	// Were the first to be ready taken, a guard could choose by delaying the others.
	entries []*entry
	// reserves are the entries that were made with no caller in sight, and are unclaimed. One
	// stays here if it is lost.
	reserves []*entry
	shrunk   chan struct{}
}

type entry struct {
	ready   chan struct{} // closed once circuit or err is set
	circuit *Circuit
	err     error
	reserve *pathing.Reserve // nil for most

	// These are under the pool's lock.
	taken   bool
	label   Label
	retired chan struct{}
}

// built returns nil until there is a circuit.
func (e *entry) built() *Circuit {
	select {
	case <-e.ready:
		return e.circuit
	default:
		return nil
	}
}

func newPool(c *Client) *pool { return &pool{client: c, shrunk: make(chan struct{}, 1)} }

// Shared returns a circuit of the context's label, other than those to avoid and, if a few
// tries find one, with another last relay. The client closes it once it is old and idle.
func (c *Client) Shared(ctx context.Context, avoid ...*Circuit) (*Circuit, error) {
	for replaced := 0; ; replaced++ {
		suits := func(candidate *Circuit) bool {
			return !slices.ContainsFunc(avoid, func(a *Circuit) bool {
				return a == candidate || a != nil && a.Last() == candidate.Last() && replaced < maxReplaced
			})
		}
		e, err := c.pool.pick(LabelOf(ctx), suits)
		for ; e == nil && err == nil; e, err = c.pool.pick(LabelOf(ctx), suits) {
			if !clock.Sleep(ctx, 100*time.Millisecond) {
				return nil, ctx.Err()
			}
		}
		if err != nil {
			return nil, err
		}
		select {
		case <-e.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if e.err != nil || suits(e.circuit) {
			return e.circuit, e.err
		}
	}
}

// Retire keeps a shared circuit from further callers. Those who have it may go on.
func (c *Circuit) Retire() {
	p := c.client.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.IndexFunc(p.entries, func(e *entry) bool { return e.built() == c }); i >= 0 {
		p.retire(p.entries[i])
	}
}

// pick returns an entry of the label that suits or is being built, or nil if there is no room.
func (p *pool) pick(label Label, suits func(*Circuit) bool) (*entry, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.entries = slices.DeleteFunc(p.entries, func(e *entry) bool { return e.built() != nil && e.circuit.Ended() })
	var own []*entry
	for _, e := range p.entries {
		if !e.taken || e.label != label {
			continue
		}
		if c := e.built(); c == nil {
			return e, nil
		} else if suits(c) {
			c.touch()
			return e, nil
		}
		own = append(own, e)
	}
	// Left open, replaced circuits would use up our share of the guard.
	if len(own) >= Spares {
		p.retire(own[0])
	}
	if len(p.entries) >= maxShared+Spares && !p.makeRoom() {
		return nil, nil
	}
	p.claim()
	var spares []*entry
	for _, e := range p.entries {
		if !e.taken {
			spares = append(spares, e)
		}
	}
	for len(spares) <= Spares {
		e := p.add(nil)
		if e == nil {
			return nil, net.ErrClosed
		}
		spares = append(spares, e)
	}
	spares[0].taken, spares[0].label = true, label
	if spares[0].built() != nil {
		spares[0].circuit.touch()
	}
	return spares[0], nil
}

// add needs p.mu held, and returns nil once the client is closed.
func (p *pool) add(reserve *pathing.Reserve) *entry {
	e := &entry{ready: make(chan struct{}), retired: make(chan struct{}), reserve: reserve}
	if !p.client.work.Go(func() { p.keep(e) }) {
		return nil
	}
	p.entries = append(p.entries, e)
	return e
}

// makeRoom needs p.mu held.
func (p *pool) makeRoom() bool {
	var idlest *entry
	longest := time.Second
	for _, e := range p.entries {
		if c := e.built(); e.taken && c != nil && c.Idle() >= longest {
			idlest, longest = e, c.Idle()
		}
	}
	if idlest != nil {
		p.retire(idlest)
		go idlest.circuit.Close()
	}
	return idlest != nil
}

// retire needs p.mu held.
func (p *pool) retire(e *entry) {
	if i := slices.Index(p.entries, e); i >= 0 {
		p.entries = slices.Delete(p.entries, i, i+1)
		close(e.retired)
		clock.Nudge(p.shrunk)
	}
}

// build gives a reserve one attempt, and more only if a caller has come to wait for it.
func (p *pool) build(ctx context.Context, e *entry) (*Circuit, error) {
	if e.reserve != nil {
		c, err := p.client.build(ctx, pathing.Plan{Hops: p.client.hops, Reserve: e.reserve}, 1)
		p.mu.Lock()
		awaited := e.taken
		if err != nil && !awaited {
			p.retire(e) // before a caller can take it
		}
		p.mu.Unlock()
		if err == nil || !awaited {
			return c, err
		}
	}
	return p.client.Build(ctx, 0)
}

// keep builds an entry's circuit, and sees it through to its end.
func (p *pool) keep(e *entry) {
	ctx := p.client.work
	c, err := p.build(ctx, e)
	p.mu.Lock()
	e.circuit, e.err = c, err
	if err != nil {
		p.retire(e)
	}
	close(e.ready)
	p.mu.Unlock()
	if err != nil {
		return
	}
	defer c.Close()
	for began, over := time.Now(), false; !over; {
		over = !clock.SleepOr(ctx, lingering, e.retired) || c.Ended() || time.Since(began) >= Rotation
		p.mu.Lock()
		if over || e.label != "" && c.Idle() >= unneeded {
			p.retire(e)
		}
		over = !slices.Contains(p.entries, e)
		p.mu.Unlock()
	}
	for c.Idle() < lingering && clock.SleepOr(ctx, lingering, c.Done()) && !c.Ended() {
	}
}
