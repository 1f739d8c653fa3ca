package pathing

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// tries is how many ways to one last relay are tried, and again how many may turn out
// not to suit it.
const tries = 3

// errOtherWay means that the last relay is to be kept, and the way to it drawn again.
var errOtherWay = errors.New("the path does not suit its last relay")

type hop struct {
	slot   cert.Key
	subnet netip.Prefix
}

func (h hop) near(subnet netip.Prefix) bool { return subnet.IsValid() && subnet == h.subnet }

type proof struct {
	subnet netip.Prefix
	err    error
}

// A build is one attempt at a circuit.
type build struct {
	Plan
	c    *Chooser
	path Path

	hops    []hop
	last    cert.Key
	detours int
	seats   []int // in the order in which to try them
	// unfit is what slots have shown that rules them out for as long as the guard stays.
	unfit map[cert.Key]proof
	// trial names the vanguard that was last reached.
	trial Trial
}

// Build makes one attempt at a path. The caller tells the trial what becomes of it.
func (c *Chooser) Build(p Path, plan Plan) (*Trial, error) {
	b := &build{
		Plan: plan, c: c, path: p, last: plan.Target,
		trial: Trial{c: c, reserve: plan.Reserve, closed: plan.Target != "" || plan.Lenient},
	}
	if plan.Sheltered {
		b.seats = c.random.Perm(Seats)
	}
	enter := c.enter
	if plan.Reserve != nil {
		enter = c.enterAhead
	}
	for failures := 0; ; {
		guard, err := enter(p, plan)
		if err != nil {
			if plan.Reserve != nil && b.trial.guard != "" { // it has seen the path, and gone
				b.trial.Lost(false)
			}
			return nil, err
		}
		b.hops, b.trial.guard, b.unfit = []hop{guard}, guard.slot, map[cert.Key]proof{}
		switch err = b.extend(); {
		case err == nil:
			return &b.trial, nil
		case errors.Is(err, errOtherWay):
			b.detours++
		case errors.Is(err, ErrTooFew), errors.Is(err, ErrVacant), errors.Is(err, ErrAbandoned):
			return nil, err
		default:
			failures++
			if failures == tries {
				if plan.Probe {
					b.trial.vanguard = ""
				}
				b.trial.Lost(true)
				return nil, err
			}
		}
	}
}

func (b *build) draw() cert.Key { return b.Slots.Draw(b.c.random) }

func (b *build) tip() cert.Key { return b.hops[len(b.hops)-1].slot }

// barred reports whether a slot may not be the next, whoever holds it.
func (b *build) barred(slot cert.Key) bool {
	if b.Sheltered {
		return slot == b.tip()
	}
	return slot == b.Self || slices.ContainsFunc(b.hops, func(h hop) bool { return h.slot == slot })
}

func (b *build) crowded(subnet netip.Prefix) bool {
	return !b.Sheltered && slices.ContainsFunc(b.hops, func(h hop) bool { return h.near(subnet) })
}

// prove asks only once about a slot that is vacant or in the guard's subnet. In a small
// network the same come up again and again.
func (b *build) prove(slot cert.Key) (netip.Prefix, error) {
	if known, ok := b.unfit[slot]; ok && (known.err != nil || !b.Sheltered || len(b.hops) == 1) {
		return known.subnet, known.err
	}
	subnet, err := b.path.Prove(slot)
	if errors.Is(err, ErrVacant) || err == nil && b.hops[0].near(subnet) {
		b.unfit[slot] = proof{subnet, err}
	}
	return subnet, err
}

func (b *build) join(slot cert.Key, subnet netip.Prefix) error {
	b.hops = append(b.hops, hop{slot, subnet})
	return b.path.Join()
}

// extend goes from the guard to the last relay.
func (b *build) extend() (err error) {
	if b.last == "" {
		b.last = b.draw()
	}
	if b.Sheltered {
		err = b.addVanguard()
	}
	for err == nil && len(b.hops) < b.Hops-1 {
		err = b.addMiddle()
	}
	if err != nil {
		return err
	}
	return b.addLast()
}

func (b *build) addVanguard() error {
	guard := b.hops[0]
	for range maxDraws {
		seat := b.seats[0]
		b.seats = append(b.seats[1:], seat)
		slot := b.c.seated(seat, b.Slots, b.Self, guard.slot)
		if slot == "" || slot == b.last && b.Hops == 3 {
			if b.Target == "" && b.c.random.IntN(2*Seats) == 0 { // a small network may have no other
				b.last = b.draw()
			}
			continue
		}
		subnet, err := netip.Prefix{}, ErrVacant
		if slot != guard.slot && slot != b.Self {
			subnet, err = b.prove(slot)
		}
		if errors.Is(err, ErrVacant) || err == nil && guard.near(subnet) {
			if b.c.vacate(seat, slot, !b.Lenient) {
				b.seats = slices.Insert(b.seats[:Seats-1], 0, seat)
			}
			continue
		}
		if err == nil {
			err = b.join(slot, subnet)
		}
		if err == nil {
			b.c.reached(seat, slot)
			b.trial.seat, b.trial.vanguard = seat, slot
		} else if !errors.Is(err, ErrAbandoned) && !b.c.vacate(seat, slot, false) {
			(&Trial{c: b.c, guard: guard.slot, vanguard: slot, seat: seat, closed: b.trial.closed}).Lost(true)
		}
		return err
	}
	return ErrTooFew
}

func (b *build) addMiddle() error {
	for range maxDraws {
		slot := b.draw()
		if b.barred(slot) || slot == b.last && (!b.Sheltered || len(b.hops) == b.Hops-2) {
			continue
		}
		subnet, err := b.prove(slot)
		if errors.Is(err, ErrVacant) || err == nil && b.crowded(subnet) {
			continue
		} else if err != nil {
			return err
		}
		return b.join(slot, subnet)
	}
	// A small network may have just one relay for both places.
	if b.Target == "" && b.detours < tries {
		b.last = ""
		return errOtherWay
	}
	return ErrTooFew
}

// addLast draws the last relay again only for what no middle can bring about.
func (b *build) addLast() error {
	for draws := 0; draws < maxDraws; draws, b.last = draws+1, b.draw() {
		mayDetour := b.detours < tries
		if b.barred(b.last) {
			if b.Sheltered && mayDetour {
				return errOtherWay
			}
			continue
		}
		subnet, err := b.prove(b.last)
		switch {
		case errors.Is(err, ErrVacant) && b.Target == "":
		case err != nil:
			return err
		case !b.crowded(subnet):
			return b.join(b.last, subnet)
		case !b.hops[0].near(subnet) && mayDetour:
			return errOtherWay
		}
	}
	return ErrTooFew
}
