// Package circuit builds and uses a node's own circuits.
//
// It has no host and no overlay. All that it sends leaves by its [Gate], to a guard that
// package pathing has chosen, and the linter keeps it from importing any other way out.
//
// The client, its pool, its sectors and each circuit lock only their own fields, and hold
// no lock while they wait. Only the pool calls others, circuits and reserves, while it is locked.
package circuit

import (
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var log = logging.Logger("skipstone/anon")

// ErrNoCircuit is wrapped by the errors of [Client.Build].
var ErrNoCircuit = errors.New("no anonymous circuit can be built")

// The lengths of a circuit.
const (
	DefaultHops = 3
	MaxHops     = 8
)

const (
	// A build gives up after this many attempts, or this long. The attempts outlast a
	// guard that fails them all.
	maxAttempts  = 16
	buildTimeout = time.Minute
)

// A Gate is the only way out of a node for what must not be traced to it.
type Gate interface {
	// Wait returns once the node has what it needs from the authority.
	Wait(context.Context) error
	// Find returns the holder of a slot, with no word to that member.
	Find(context.Context, cert.Key) (peer.ID, error)
	// Open returns the first link of a circuit. Closing it tears the circuit down.
	Open(ctx context.Context, slot cert.Key, guard peer.ID) (cell.Link, error)
}

// A Client is safe for concurrent use.
type Client struct {
	view    *view.View
	gate    Gate
	hops    int
	chooser *pathing.Chooser
	work    *task.Group
	pool    *pool
	sectors *sectors
	offers  offers
	probing atomic.Bool

	mu    sync.Mutex
	open  []*Circuit
	links map[peer.ID]int // by guard
}

// New returns a client whose usual circuits have so many hops.
func New(v *view.View, gate Gate, hops int) *Client {
	c := &Client{
		view: v, gate: gate, hops: hops, chooser: pathing.NewChooser(pathing.Random, v.Now, v.State.Read().Memory),
		work: task.NewGroup(), sectors: newSectors(), offers: newOffers(), links: map[peer.ID]int{},
	}
	c.pool = newPool(c)
	c.work.Go(c.keepMemory)
	return c
}

// Close ends all circuits.
func (c *Client) Close() {
	c.work.Close()
	c.save()
}

// Memory returns the guards and vanguards as they are now.
func (c *Client) Memory() pathing.Memory { return c.chooser.Memory() }

// StartOver ends all circuits, and forgets the guards and vanguards.
func (c *Client) StartOver() {
	c.chooser.Forget()
	for _, open := range c.Circuits() {
		_ = open.Close()
	}
}

// keepMemory saves new relays at once, and their accounts now and then.
func (c *Client) keepMemory() {
	for clock.SleepOr(c.work, time.Minute, c.chooser.Changed()) {
		c.save()
	}
}

func (c *Client) save() {
	if !reflect.DeepEqual(c.chooser.Memory(), c.view.State.Read().Memory) {
		c.view.State.UpdateOrLog(func(v *state.Saved) { v.Memory = c.chooser.Memory() })
	}
}

// Circuits returns those that are open, oldest first.
func (c *Client) Circuits() []*Circuit {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.open), (*Circuit).Ended)
}

// Build builds a circuit for reading, of the usual length if hops is 0. The caller closes it.
func (c *Client) Build(ctx context.Context, hops int) (*Circuit, error) {
	if hops == 0 {
		hops = c.hops
	}
	return c.build(ctx, pathing.Plan{Hops: hops}, maxAttempts)
}

// Sheltered builds a circuit of the kind that others can make us build, to a relay that we draw.
func (c *Client) Sheltered(ctx context.Context) (*Circuit, error) {
	return c.build(ctx, pathing.Plan{Hops: max(c.hops, DefaultHops), Sheltered: true}, maxAttempts)
}

// To makes one attempt at a sheltered circuit to a relay that another party or a name has
// decided. That may be an accomplice, so it is one hop more.
func (c *Client) To(ctx context.Context, target cert.Key) (*Circuit, error) {
	hops := min(MaxHops, max(c.hops, DefaultHops)+1)
	built, err := c.build(ctx, pathing.Plan{Hops: hops, Sheltered: true, Target: target}, 1)
	if err != nil && ctx.Err() == nil && !errors.Is(err, pathing.ErrVacant) && !c.probing.Swap(true) {
		c.work.Go(func() {
			defer c.probing.Store(false)
			c.probe(hops)
		})
	}
	return built, err
}

// probe finds out whether it is the guard that refuses circuits of a length, by one that we draw.
func (c *Client) probe(hops int) {
	built, err := c.build(c.work, pathing.Plan{Hops: hops, Sheltered: true, Probe: true}, 1)
	if err != nil {
		return
	}
	defer built.Close()
	ctx, cancel := context.WithTimeout(c.work, StepTimeout)
	defer cancel()
	// Every relay answers this.
	_ = built.Call(ctx, wire.RendezvousService, &pb.Meeting{Cookie: pathing.RandomBytes(wire.CookieSize), Host: true}, &pb.Blob{})
}

func (c *Client) build(ctx context.Context, plan pathing.Plan, attempts int) (built *Circuit, err error) {
	ctx, cancel := context.WithTimeout(ctx, buildTimeout)
	defer cancel()
	defer context.AfterFunc(c.work, cancel)()
	if err := c.gate.Wait(ctx); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoCircuit, err)
	}
	for attempt := range attempts {
		built, err = c.await(ctx, plan)
		if err == nil {
			return built, nil
		}
		log.Debugw("cannot build a circuit", "err", err)
		last := attempt == attempts-1
		// Where most slots are vacant, the draws can miss relays that are there.
		if errors.Is(err, pathing.ErrTooFew) && (c.view.Neighbours() < plan.Hops || last) {
			return nil, fmt.Errorf("%w: %w for %d hops; it needs that many running members besides this one, in different public subnets",
				ErrNoCircuit, err, plan.Hops)
		}
		if last || !clock.Sleep(ctx, time.Duration(attempt)*20*time.Millisecond) {
			break
		}
	}
	return nil, fmt.Errorf("%w: the last attempt failed at %w", ErrNoCircuit, errors.Join(err, ctx.Err()))
}

// await makes one attempt. One that counts for or against a guard goes on without its
// caller, or a guard could stall until the caller gives up, and never be blamed.
func (c *Client) await(ctx context.Context, plan pathing.Plan) (*Circuit, error) {
	type outcome struct {
		built *Circuit
		err   error
	}
	life, done := context.Context(c.work), make(chan outcome)
	if plan.Target != "" || plan.Lenient {
		life = ctx
	}
	started := c.work.Go(func() {
		built, err := c.attempt(life, plan)
		select {
		case done <- outcome{built, err}:
		case <-ctx.Done():
			if err == nil {
				_ = built.Close()
			}
		}
	})
	if !started {
		return nil, net.ErrClosed
	}
	select {
	case o := <-done:
		return o.built, o.err
	case <-ctx.Done():
		return nil, errors.New("a relay that does not answer")
	}
}

func (c *Client) attempt(ctx context.Context, plan pathing.Plan) (built *Circuit, err error) {
	began, p := time.Now(), c.NewPath(ctx)
	plan.Slots, plan.Self, p.lenient = c.view.Slots(), c.view.Self().Key, plan.Lenient
	trial, err := c.chooser.Build(p, plan)
	if errors.Is(err, pathing.ErrTooFew) && len(plan.Slots.Listed) > 0 && plan.Reserve == nil { // the roster may lack newcomers
		plan.Slots.Listed = nil
		trial, err = c.chooser.Build(p, plan)
	}
	if err == nil {
		built, err = p.Open(trial)
	}
	result := "built"
	if err != nil {
		result = "failed"
		p.Drop()
	}
	metrics.CircuitBuilds.WithLabelValues(result).Observe(time.Since(began).Seconds())
	return built, err
}
