package pathing

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Seats is how many vanguards a party has at a time.
const Seats = 4

const (
	// A vanguard stays for the longer of two times drawn between these, as in Tor.
	minTenure = 24 * time.Hour
	maxTenure = 12 * 24 * time.Hour
	// maxUnseated is how many are dropped for their failures in a Period.
	maxUnseated = 4
	// passedOn is how many of the guard's failures a vanguard's dropping counts as, for
	// the fault may be either's. It takes three such, with nothing carried between.
	passedOn = maxRun / 3
)

// A Vanguard is a second relay that a party keeps. Were that relay drawn for each circuit,
// whoever can make us build many would soon have it, and know our guard.
type Vanguard struct {
	// Slot is empty for an empty seat.
	Slot    cert.Key  `json:",omitempty"`
	Until   time.Time `json:",omitzero"`
	Reached bool      `json:",omitempty"`
	Account
}

// seated returns the vanguard in a seat, and fills the seat first if need be. It returns
// nothing if it draws only the slots to avoid.
func (c *Chooser) seated(seat int, slots Slots, avoid ...cert.Key) cert.Key {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(c.memory.Vanguards) < Seats {
		c.memory.Vanguards = append(c.memory.Vanguards, Vanguard{})
	}
	v := &c.memory.Vanguards[seat]
	if v.Slot != "" && c.now().Before(v.Until) && v.Until.Sub(c.now()) <= 2*maxTenure {
		return v.Slot
	}
	for range maxDraws {
		if slot := slots.Draw(c.random); !slices.Contains(avoid, slot) {
			tenure := max(c.random.Int64N(int64(maxTenure-minTenure)), c.random.Int64N(int64(maxTenure-minTenure)))
			*v = Vanguard{Slot: slot, Until: c.now().Add(minTenure + time.Duration(tenure))}
			return slot
		}
	}
	return ""
}

// vanguard needs c.mu held, and returns nil if the seat has gone to another.
func (c *Chooser) vanguard(seat int, slot cert.Key) *Vanguard {
	if v := &c.memory.Vanguards[seat]; v.Slot == slot {
		return v
	}
	return nil
}

// reached notes that a vanguard has joined a circuit.
func (c *Chooser) reached(seat int, slot cert.Key) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if v := c.vanguard(seat, slot); v != nil && !v.Reached {
		v.Reached = true
		c.note()
	}
}

// vacate empties a seat, and reports whether. Unless its holder is gone, it must never
// have been reached: such a one has learnt nothing, and is not missed.
func (c *Chooser) vacate(seat int, slot cert.Key, gone bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	v := c.vanguard(seat, slot)
	if v != nil && (gone || !v.Reached) {
		*v = Vanguard{}
	}
	return v == nil || v.Slot == ""
}

// unseat needs c.mu held. Over the cap the vanguard stays, with a new account.
func (c *Chooser) unseat(v *Vanguard) {
	c.memory.Unseated = slices.DeleteFunc(c.memory.Unseated, func(t time.Time) bool { return c.now().Sub(t) > Period })
	v.Account = Account{}
	if len(c.memory.Unseated) < maxUnseated {
		*v, c.memory.Unseated = Vanguard{}, append(c.memory.Unseated, c.now())
		c.note()
	}
}
