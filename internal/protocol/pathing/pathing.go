// Package pathing chooses the relays of a circuit, so that no relay gains by
// refusing. It has no I/O: package anon and the simulator both drive it.
//
// The client draws the last relay once and keeps it, and tries a few middles to
// reach it through one guard. A middle that refuses is replaced, and moves neither
// end. Giving up on a last relay counts against the guard, and a guard that gives
// up more circuits than it completes is dropped.
package pathing

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/skipstone-net/skipstone/authority/cert"
)

// MaxStrikes is by how many a guard's failures must outrun its successes for it to
// be dropped.
const MaxStrikes = 10

const (
	guardCount = 3
	// maxMisses is how often all guards may be out of reach before one is replaced.
	maxMisses = 3
	// tries is how many ways to one last relay are tried.
	tries = 3
	// maxDraws ends the search for a slot on a ring that is nearly all empty.
	maxDraws = 64
	// maxGroup is beyond any real network. A restored authority gives out keys there.
	maxGroup = 32
)

var (
	// ErrRedraw is what a [Path] returns for a slot that is proven empty, or whose
	// holder is the client, on the path already, or in the subnet of one that is.
	ErrRedraw = errors.New("the slot is empty or unsuitable")
	// ErrTooFew means that no slot that was drawn held a suitable relay.
	ErrTooFew = errors.New("the network has too few relays")
)

// Group returns the join group of a key, or -1 if it is not the key of a slot.
func Group(key cert.Key) int {
	if group := bits.Len64(bits.Reverse64(key.Position())); len(key) == 8 && group <= maxGroup {
		return group
	}
	return -1
}

// NewestGroup returns the newest join group among the members. Every slot of the
// earlier groups has been assigned.
func NewestGroup(members []*cert.Certificate) (newest int) {
	for _, m := range members {
		newest = max(newest, Group(m.Key))
	}
	return newest
}

// Draw returns a uniformly random slot of the groups up to and including the given one.
func Draw(random *rand.Rand, group int) cert.Key { return cert.SlotKey(random.Uint64N(1 << group)) }

// A Path is a circuit being built.
type Path interface {
	// Extend adds the holder of a slot. After an error other than [ErrRedraw], the
	// path is dead. If pinned, the holder may be the client or on the path already.
	Extend(slot cert.Key, pinned bool) error
	// Reset starts again from no relays.
	Reset()
}

// A Guard is a first relay that a client keeps.
type Guard struct {
	Slot    cert.Key
	Strikes int
}

// A Chooser is one client's guards and randomness. It is safe for concurrent use
// if its source of randomness is.
type Chooser struct {
	random *rand.Rand

	mu      sync.Mutex
	guards  []Guard // in order of preference
	misses  int
	dropped cert.Key // the last guard to be; a small network would often draw it again
}

// NewChooser starts from the guards of an earlier [Chooser.Guards], if any.
func NewChooser(random *rand.Rand, guards []Guard) *Chooser {
	return &Chooser{random: random, guards: slices.Clone(guards)}
}

// Guards returns the current guards.
func (c *Chooser) Guards() []Guard {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.guards)
}

// Build makes one attempt at a path of at least two hops among the slots up to
// the given group. It ends at target or, if that is empty, at a random relay. It
// returns the guard, for [Chooser.Blame].
func (c *Chooser) Build(p Path, hops, group int, target cert.Key) (guard cert.Key, err error) {
	last := target
	for range tries {
		p.Reset()
		if guard, err = c.enter(p, group, target, hops); err != nil {
			return "", err
		}
		for i := 0; i < hops-2 && err == nil; i++ {
			_, err = c.extend(p, group, "", last)
		}
		if err == nil && target != "" {
			if err = p.Extend(target, true); errors.Is(err, ErrRedraw) {
				return guard, err
			}
		} else if err == nil {
			last, err = c.extend(p, group, last, "")
		}
		if err == nil || errors.Is(err, ErrTooFew) {
			break
		}
	}
	// Whoever chose a target could have chosen a dead one, to get our guard dropped.
	if target == "" && !errors.Is(err, ErrTooFew) {
		c.score(guard, map[bool]int{true: -1, false: 1}[err == nil])
	}
	return guard, err
}

// extend tries first, if given, and then random slots other than except, until
// one is not to be drawn again. It returns that slot.
func (c *Chooser) extend(p Path, group int, first, except cert.Key) (cert.Key, error) {
	for range maxDraws {
		slot := first
		if first = ""; slot == "" {
			slot = Draw(c.random, group)
		}
		if slot == except {
			continue
		}
		if err := p.Extend(slot, false); !errors.Is(err, ErrRedraw) {
			return slot, err
		}
	}
	return "", ErrTooFew
}

// enter extends to the first guard that answers. A guard learns nothing of the
// path by then, so it gains nothing by staying silent.
func (c *Chooser) enter(p Path, group int, target cert.Key, hops int) (slot cert.Key, err error) {
	guards := c.Guards()
	for _, g := range guards {
		if g.Slot == target && hops == 2 {
			continue
		}
		if err = p.Extend(g.Slot, false); err == nil {
			c.reached(g.Slot)
			return g.Slot, nil
		}
		p.Reset()
	}
	if len(guards) >= guardCount && !c.allMissed() {
		return "", errors.Join(errors.New("no guard can be reached"), err)
	}
	c.mu.Lock()
	dropped := c.dropped
	c.mu.Unlock()
	if slot, err = c.extend(p, group, "", dropped); err == nil {
		c.reached(slot)
	}
	return slot, err
}

// allMissed reports whether it is time to look for another guard.
func (c *Chooser) allMissed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.misses++
	return c.misses >= maxMisses
}

// reached adopts slot as a guard if it is none, in place of the last if need be.
func (c *Chooser) reached(slot cert.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.misses = 0; !slices.ContainsFunc(c.guards, func(g Guard) bool { return g.Slot == slot }) {
		c.guards = append(c.guards[:min(len(c.guards), guardCount-1)], Guard{Slot: slot})
	}
}

// Blame turns a guard's success into a failure, for a circuit that has broken
// soon after it was built.
func (c *Chooser) Blame(guard cert.Key) { c.score(guard, 2) }

func (c *Chooser) score(guard cert.Key, strikes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.guards, func(g Guard) bool { return g.Slot == guard }); i >= 0 {
		if c.guards[i].Strikes = max(0, c.guards[i].Strikes+strikes); c.guards[i].Strikes >= MaxStrikes {
			c.guards, c.dropped = slices.Delete(c.guards, i, i+1), guard
		}
	}
}
