// Package lots is the rule by which members get their places, so that coming and going buys no
// draw. It has no I/O and no clock: the authority and the simulator both drive it.
//
// A lot belongs to the source by which its holder came. A newcomer draws only if its source has no
// lot to spare, so a source never has more lots than it has had members at once. It loses one only
// when that has been vacant for long enough, and another draws its slot.
package lots

import (
	"math/rand/v2"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A Source is what a newcomer cannot make more of: an address, an organisation or an invitation.
type Source struct {
	Name string
	// Era tells apart what a restored authority gives out while it recovers. It must hand on no
	// earlier lot meanwhile, since that may have an heir that it knows nothing of.
	Era int64
}

// A Lot is a place, and whose it is.
type Lot struct {
	Slot   cert.Key
	Vector cert.Vector
	// Generation counts its heirs since it was drawn.
	Generation uint64
	Source     Source
	// Holder was last given it, and may have left.
	Holder peer.ID
}

// A Ledger keeps the lots.
type Ledger interface {
	// Of returns the lot that a peer was given, unless that has gone to another since.
	Of(peer.ID) (Lot, bool)
	// Spare returns one of a source's lots whose holder is a member no more.
	Spare(Source) (Lot, bool)
	// Draw returns a free slot and a random vector.
	Draw() (cert.Key, cert.Vector)
	// Move gives a spare lot to another source.
	Move(Lot, Source)
}

// Give returns the lot of a peer that joins by a source. The caller puts it in the ledger.
func Give(l Ledger, id peer.ID, source Source) Lot {
	own, returns := l.Of(id)
	if returns && (own.Source == source || own.Source.Era != source.Era) {
		return own
	}
	spare, inherits := l.Spare(source)
	switch {
	case returns:
		if inherits { // or unwanted draws could be piled up at one source, and made again at the other
			l.Move(spare, own.Source)
		}
		own.Source = source
		return own
	case inherits:
		spare.Holder = id
		spare.Generation++
		return spare
	}
	slot, vector := l.Draw()
	return Lot{Slot: slot, Vector: vector, Source: source, Holder: id}
}

// DrawVector returns a uniformly random vector.
func DrawVector(random *rand.Rand, alphabet int) cert.Vector {
	digits := make([]byte, cert.VectorSize)
	for i := range digits {
		digits[i] = '0' + byte(random.IntN(alphabet))
	}
	return cert.Vector(digits)
}
