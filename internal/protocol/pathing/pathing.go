// Package pathing chooses the relays of a circuit, and keeps the account of guards, so
// that no relay gains by refusing or by silence. It has no I/O and no clock: package anon
// and the simulator both drive it.
//
// A circuit's last relay is drawn once and kept, and a few middles are tried to reach it.
// A middle that refuses is replaced, and moves neither end. So all that a guard can do
// about a last relay is to lose the circuit, and a guard that loses more than two in five
// is dropped.
//
// Circuits that others can make us build, those of hidden services and their visitors,
// have a vanguard as their second relay, and what happens beyond the relays that we have
// drawn ourselves counts against nobody.
package pathing

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"net/netip"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	// maxDraws ends the search for a slot on a ring that is nearly all empty.
	maxDraws = 64
	// maxGroup is beyond any real network. A restored authority gives out keys there.
	maxGroup = 32
)

// Errors that a [Path] returns, and that mean more than a failure.
var (
	// ErrVacant is for a slot that is proven to have no running holder.
	ErrVacant = errors.New("the slot is vacant")
	// ErrLeft is for a guard that is a member no more.
	ErrLeft = errors.New("the guard has left the network")
	// ErrNoRelay is for a member that says itself that it does not relay.
	ErrNoRelay = errors.New("the member does not relay")
	// ErrBusy is for a guard that has all the circuits of ours that it takes.
	ErrBusy = errors.New("this node has as many circuits as its guards take")
	// ErrAbandoned is for a path that we have given up for reasons of our own.
	ErrAbandoned = errors.New("the circuit is no longer wanted")
)

// ErrTooFew means that no slot that was drawn held a suitable relay.
var ErrTooFew = errors.New("the network has too few relays")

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

// Slots are those among which relays are drawn.
type Slots struct {
	// Group is the newest whose slots are drawn if none is listed.
	Group int
	// Listed are those that have a member, in key order. Drawing only these spares asking about the
	// slots of all who have left.
	Listed []cert.Key
}

// Draw returns one of the slots, each as likely as any other.
func (s Slots) Draw(random *rand.Rand) cert.Key {
	if len(s.Listed) == 0 {
		return Draw(random, s.Group)
	}
	return s.Listed[random.IntN(len(s.Listed))]
}

// A Path is a circuit being built. After any error but [ErrVacant] it is dead, until
// it is entered again.
type Path interface {
	// Find returns the holder of a slot, with no word to that member.
	Find(slot cert.Key) (peer.ID, error)
	// Enter starts again, with a guard as the only relay, and returns its subnet. It is
	// the one step that is taken in our own name.
	Enter(slot cert.Key, holder peer.ID) (netip.Prefix, error)
	// Prove has the last relay show the holder of a slot, and returns its subnet.
	Prove(slot cert.Key) (netip.Prefix, error)
	// Join adds the relay that was last proven.
	Join() error
}

// A Plan says what kind of circuit to build.
type Plan struct {
	// Hops is at least 2, or 3 if Sheltered, or 4 with a Target.
	Hops int
	// Slots are those among which relays are drawn, and Self is our own.
	Slots Slots
	Self  cert.Key
	// Sheltered puts a vanguard second. The relays after it may be any, even ourselves:
	// whoever sees enough of them must not find a slot that never comes up.
	Sheltered bool
	// Target is the last relay of a sheltered circuit, if another party or a name has
	// decided it. Such a circuit counts neither for nor against anyone.
	Target cert.Key
	// Probe is for a circuit that only looks like one with a Target, which a guard could
	// refuse unpunished. If it cannot be built by any of three vanguards, the guard is blamed.
	Probe bool
	// Lenient says that the path believes doubtful proofs of vacancy. Such a circuit does
	// not count either, and ends no vanguard's time.
	Lenient bool
	// Reserve is set for a reader's circuit that nobody wants yet.
	Reserve *Reserve
}
