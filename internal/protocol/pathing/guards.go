package pathing

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Whatever others do, at most MaxUsed guards carry circuits in a Period, and at most
// MaxTried are asked to. After that, those that have been dropped are taken again.
const (
	Period   = 7 * 24 * time.Hour
	MaxUsed  = 6
	MaxTried = 20
)

const (
	guardCount = 3
	// maxMisses is how often all guards may be out of reach before one is replaced.
	maxMisses = 3
	// rest is how long a guard that was out of reach comes last.
	rest = time.Minute
)

// A Guard is a first relay that a client keeps.
type Guard struct {
	Slot cert.Key
	// Peer is empty in what the first release has saved, until the guard is next used.
	Peer peer.ID `json:",omitempty"`
	// Since is when it was drawn, or dropped.
	Since time.Time `json:",omitzero"`
	// Used is whether it has carried circuits, and has not vanished from the ring since.
	Used bool `json:",omitempty"`
	Account
	// Strikes are the failures that the first release counted. They go into the account.
	Strikes int `json:",omitempty"`

	resting time.Time
	// lapses counts the times that it was lost with a circuit, less the circuits carried since.
	lapses int
}

// Memory is what a [Chooser] must keep over a restart.
type Memory struct {
	// Guards are in order of preference.
	Guards []Guard `json:",omitempty"`
	// Former are those that were dropped, or never answered, in the last Period.
	Former    []Guard    `json:",omitempty"`
	Vanguards []Vanguard `json:",omitempty"`
	// Unseated is when vanguards were dropped in the last Period.
	Unseated []time.Time `json:",omitempty"`
}

func (m Memory) clone() Memory {
	return Memory{slices.Clone(m.Guards), slices.Clone(m.Former), slices.Clone(m.Vanguards), slices.Clone(m.Unseated)}
}

// A Chooser is one client's guards and vanguards. It is safe for concurrent use if its
// source of randomness is.
type Chooser struct {
	random *rand.Rand
	now    func() time.Time
	// adopting is held, across a path's steps, by the one build that seeks a new guard.
	adopting chan struct{}
	changed  chan struct{}

	mu     sync.Mutex // is never held across a step
	memory Memory
	misses int
}

// NewChooser starts from an earlier [Chooser.Memory], if there is one.
func NewChooser(random *rand.Rand, now func() time.Time, m Memory) *Chooser {
	c := &Chooser{random: random, now: now, adopting: make(chan struct{}, 1), changed: make(chan struct{}, 1), memory: m.clone()}
	for i := range c.memory.Guards {
		g := &c.memory.Guards[i]
		g.Score, g.Strikes = g.Score+g.Strikes*penalty, 0
	}
	return c
}

// Memory returns a copy of what is to be kept.
func (c *Chooser) Memory() Memory {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.memory.clone()
}

// Forget starts afresh.
func (c *Chooser) Forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.memory, c.misses = Memory{Vanguards: make([]Vanguard, len(c.memory.Vanguards))}, 0 // builds under way index the seats
	c.note()
}

// Changed signals when the memory has other relays, and not just other accounts.
func (c *Chooser) Changed() <-chan struct{} { return c.changed }

func (c *Chooser) note() { clock.Nudge(c.changed) }

func at(slot cert.Key) func(Guard) bool { return func(g Guard) bool { return g.Slot == slot } }

// guard needs c.mu held, and returns nil for one that has been dropped.
func (c *Chooser) guard(slot cert.Key) *Guard {
	if i := slices.IndexFunc(c.memory.Guards, at(slot)); i >= 0 {
		return &c.memory.Guards[i]
	}
	return nil
}

// drop needs c.mu held.
func (c *Chooser) drop(g Guard) {
	g.Since = c.now()
	c.memory.Guards, c.memory.Former = slices.DeleteFunc(c.memory.Guards, at(g.Slot)), append(c.memory.Former, g)
	c.note()
}

// enter starts a path at the first guard that answers. A guard knows nothing of the path
// by then, so it gains nothing by staying silent, and that is not held against it.
func (c *Chooser) enter(p Path, plan Plan) (first hop, err error) {
	var asked []cert.Key
	for busy, sought := false, false; ; {
		if g, ok := c.untried(asked, sought); ok {
			first, err = c.ask(p, g)
			if err == nil || errors.Is(err, ErrAbandoned) {
				return first, err
			}
			asked, busy = append(asked, g.Slot), busy || errors.Is(err, ErrBusy)
			continue
		} else if sought && errors.Is(err, ErrTooFew) {
			return hop{}, err
		} else if sought {
			return hop{}, fmt.Errorf("no guard can be reached: %w", err)
		}
		c.adopting <- struct{}{}
		_, adopted := c.untried(asked, false) // by another build, meanwhile
		sought = !adopted
		if sought && c.needsAnother(busy) {
			first, err = c.adopt(p, plan)
			adopted, asked = err == nil, append(asked, first.slot)
		}
		<-c.adopting
		if sought && adopted {
			return first, nil
		}
	}
}

// untried returns the best of the guards that have not been asked. One that rests comes
// last and, until another has been sought, only if there is no room for another.
func (c *Chooser) untried(asked []cert.Key, sought bool) (best Guard, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, g := range c.memory.Guards {
		switch {
		case slices.Contains(asked, g.Slot):
		case !c.now().Before(g.resting):
			return g, true
		case !ok && (sought || len(c.memory.Guards) >= guardCount):
			best, ok = g, true
		}
	}
	return best, ok
}

// ask enters at one of our guards.
func (c *Chooser) ask(p Path, g Guard) (hop, error) {
	var subnet netip.Prefix
	var err error
	if g.Peer == "" {
		g.Peer, err = p.Find(g.Slot)
	}
	if err == nil {
		subnet, err = p.Enter(g.Slot, g.Peer)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch kept := c.guard(g.Slot); {
	case kept == nil, errors.Is(err, ErrBusy), errors.Is(err, ErrAbandoned):
	case err == nil:
		c.misses, kept.Peer, kept.Used, kept.resting = 0, g.Peer, true, time.Time{}
	case errors.Is(err, ErrLeft):
		c.memory.Guards = slices.DeleteFunc(c.memory.Guards, at(g.Slot))
		c.note()
	default:
		kept.resting, kept.Used = c.now().Add(rest), kept.Used && !errors.Is(err, ErrVacant)
	}
	return hop{g.Slot, subnet}, err
}

// needsAnother is asked when no guard has taken a circuit. Being busy replaces none, as
// others can make us so.
func (c *Chooser) needsAnother(busy bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !busy {
		c.misses++
	}
	return len(c.memory.Guards) < guardCount || !busy && c.misses >= maxMisses
}

// adopt enters at a new guard, which takes the place of the last if it answers.
func (c *Chooser) adopt(p Path, plan Plan) (hop, error) {
	g, err := c.candidate(p, plan)
	if err != nil {
		return hop{}, err
	}
	subnet, err := p.Enter(g.Slot, g.Peer)

	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.note()
	// A former guard that fails goes to the end of the line.
	c.memory.Former = slices.DeleteFunc(c.memory.Former, at(g.Slot))
	switch {
	case err == nil:
		if len(c.memory.Guards) >= guardCount {
			c.drop(c.memory.Guards[guardCount-1])
		}
		c.misses, c.memory.Guards = 0, append(c.memory.Guards, Guard{Slot: g.Slot, Peer: g.Peer, Since: g.Since, Used: true})
	case errors.Is(err, ErrLeft), errors.Is(err, ErrNoRelay) && !g.Used:
	default:
		g.Used = g.Used && !errors.Is(err, ErrVacant)
		c.memory.Former = append(c.memory.Former, g)
	}
	return hop{g.Slot, subnet}, err
}

// candidate draws a member if the period's caps allow, and else takes a former guard.
func (c *Chooser) candidate(p Path, plan Plan) (Guard, error) {
	c.mu.Lock()
	c.memory.Former = slices.DeleteFunc(c.memory.Former, func(g Guard) bool { return c.now().Sub(g.Since) > Period })
	known, former := slices.Concat(c.memory.Guards, c.memory.Former), slices.Clone(c.memory.Former)
	c.mu.Unlock()
	used := len(slices.DeleteFunc(slices.Clone(known), func(g Guard) bool { return !g.Used }))

	var err error
	if used < MaxUsed && len(known) < MaxTried {
		for range maxDraws {
			slot := plan.Slots.Draw(c.random)
			if slot == plan.Self || slices.ContainsFunc(known, at(slot)) {
				continue
			}
			if holder, err := p.Find(slot); !errors.Is(err, ErrVacant) {
				return Guard{Slot: slot, Peer: holder, Since: c.now()}, err
			}
		}
		err = ErrTooFew
	}
	if i := slices.IndexFunc(former, func(g Guard) bool { return g.Used || used < MaxUsed }); i >= 0 {
		return former[i], nil
	}
	return Guard{}, cmp.Or(err, errors.New("no guard can be reached, and no more may be tried this week"))
}
