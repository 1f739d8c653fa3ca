package sim

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// This file is the attackers of circuits. They all know at once what any of them sees, and
// also the client's account of its guard.

// A harm is what attackers do to a circuit that they do not hold both ends of.
type harm int

const (
	none     harm = iota
	refuse        // while it is built
	stall         // once it is built, before it carries anything
	cut           // after its first bytes
	vanish        // a guard stalls it, and then does not answer for a moment
	anyHarm       // one of those, drawn for each circuit
	lastHarm = vanish
)

// A strategy is how a coalition treats circuits.
type strategy struct {
	// asGuard is done by a guard, and elsewhere by the other relays. The second can only
	// get an honest guard dropped.
	asGuard, elsewhere harm
	// patient guards do only the harm that does not get them dropped.
	patient bool
	// claims has attackers declare the subnets of all honest relays as their own.
	claims bool
	// misroutes has a tip answer with an accomplice, and be believed.
	misroutes bool
}

var errRefused = errors.New("refused")

// A relay is a member as circuits see it.
type relay struct {
	*Member
	// subnets are what its nCert comes to, without and with claims.
	subnets map[bool]netip.Prefix
}

// A modelPath is a [pathing.Path] among attackers, for one client.
type modelPath struct {
	strategy
	random      *rand.Rand
	bySlot      map[cert.Key]*relay
	accomplices []*relay
	chooser     *pathing.Chooser
	now         time.Time

	relays []*relay
	proven *relay
	// fate is drawn for each circuit, and so holds for all its tries.
	fate harm
}

func (p *modelPath) Find(slot cert.Key) (peer.ID, error) {
	if r := p.bySlot[slot]; r != nil {
		return r.Peer, nil
	}
	return "", pathing.ErrVacant
}

func (p *modelPath) Enter(slot cert.Key, _ peer.ID) (netip.Prefix, error) {
	guard := p.bySlot[slot]
	p.relays = append(p.relays[:0], guard)
	return guard.subnets[p.claims], nil
}

func (p *modelPath) Prove(slot cert.Key) (netip.Prefix, error) {
	if p.misroutes && p.relays[len(p.relays)-1].Faulty() {
		p.proven = p.accomplices[p.random.IntN(len(p.accomplices))]
		return netip.Prefix{}, nil
	}
	p.proven = p.bySlot[slot]
	if p.proven == nil {
		return netip.Prefix{}, pathing.ErrVacant
	}
	return p.proven.subnets[p.claims], nil
}

func (p *modelPath) Join() error {
	p.relays = append(p.relays, p.proven)
	if len(p.relays) == 3 && p.harm() == refuse {
		return errRefused
	}
	return nil
}

func (p *modelPath) captured() bool { return p.relays[0].Faulty() && p.relays[2].Faulty() }

// harm returns what is done to the path as it is.
func (p *modelPath) harm() harm {
	guard, h := p.relays[0], p.elsewhere
	if guard.Faulty() {
		h = p.asGuard
	}
	if h == anyHarm {
		h = p.fate
	}
	if p.captured() || !slices.ContainsFunc(p.relays, (*relay).Faulty) {
		return none
	} else if !guard.Faulty() && h == vanish {
		return stall
	}
	if guard.Faulty() && p.patient && h != vanish {
		guards := p.chooser.Memory().Guards
		if !guards[slices.IndexFunc(guards, func(g pathing.Guard) bool { return g.Slot == guard.Key })].Affords() {
			return none
		}
	}
	return h
}

// use builds a circuit and puts it to use, and reports whether the client gets its data.
func (p *modelPath) use(plan pathing.Plan) bool {
	p.fate = refuse + harm(p.random.IntN(int(lastHarm)))
	trial, err := p.chooser.Build(p, plan)
	if err != nil {
		return false
	}
	h := p.harm()
	trial.Use()
	if h == none || h == cut {
		trial.Carried()
	}
	if h != none {
		trial.Lost(h != vanish)
	}
	return h == none
}
