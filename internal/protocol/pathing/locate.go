package pathing

import (
	"math/rand/v2"
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// covers is how many lookups for random slots go with each real one.
const covers = 2

// Known returns what a tip can tell of a slot with no lookup: its owners, or only
// its holder, or nothing.
func Known(t *core.Table, slot cert.Key) []*cert.Certificate {
	if owners := t.Owners(slot); owners != nil {
		return owners
	}
	if i := slices.IndexFunc(t.Neighbours(), func(m *cert.Certificate) bool { return m.Key == slot }); i >= 0 {
		return t.Neighbours()[i : i+1]
	}
	return nil
}

// Cover returns slot among others that are as likely to be wanted, in random
// order. A lookup tells everyone on its way what its origin seeks.
func Cover(random *rand.Rand, among Slots, slot cert.Key, known func(cert.Key) bool) []cert.Key {
	slots := []cert.Key{slot}
	for draws := 0; len(slots) <= covers && draws < maxDraws; draws++ {
		// One that needs no lookup would give itself away as cover.
		if other := among.Draw(random); !known(other) && !slices.Contains(slots, other) {
			slots = append(slots, other)
		}
	}
	random.Shuffle(len(slots), func(i, j int) { slots[i], slots[j] = slots[j], slots[i] })
	return slots
}
