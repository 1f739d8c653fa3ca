package circuit

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// Reserves is how many circuits an idle client keeps ready. Reading a name takes two.
const Reserves = 2

// KeepReady has circuits ready from now on, also when no recent caller has left any spare.
func (c *Client) KeepReady() { c.work.Go(c.pool.keepReady) }

// keepReady replaces the reserves by the clock alone, so that losing one brings no new draw.
func (p *pool) keepReady() {
	c := p.client
	for began := time.Now(); c.work.Err() == nil; {
		if c.gate.Wait(c.work) != nil || c.view.Neighbours() < c.hops || !p.stock() {
			clock.SleepOr(c.work, lingering, p.shrunk)
			continue
		}
		// A last relay knows when its circuit was built, and that must not say when we started.
		term := min(max(time.Since(began), lingering), Rotation)
		clock.Sleep(c.work, term-time.Duration(pathing.Random.Int64N(int64(term/2))))
		p.release()
	}
}

// stock builds the reserves, unless there are spares.
func (p *pool) stock() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if slices.ContainsFunc(p.entries, func(e *entry) bool { return !e.taken }) {
		return false
	}
	for range Reserves {
		if e := p.add(new(pathing.Reserve)); e != nil {
			p.reserves = append(p.reserves, e)
		}
	}
	return true
}

// release gives up the reserves that nobody has wanted.
func (p *pool) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.retireReserves()
}

// retireReserves needs p.mu held.
func (p *pool) retireReserves() {
	for _, e := range p.reserves {
		p.retire(e)
	}
	p.reserves = nil
}

// claim is for a caller that is about to take a spare. It claims the first reserve, and the
// next for as long as they are lost. After a loss the guard may have to rest, so those that
// are left are given up. It needs p.mu held.
func (p *pool) claim() {
	for lost := false; len(p.reserves) > 0; lost = true {
		e := p.reserves[0]
		alive := slices.Contains(p.entries, e)
		if alive && lost {
			p.retireReserves()
			return
		}
		p.reserves = p.reserves[1:]
		e.reserve.Claim()
		if alive {
			return
		}
	}
}
