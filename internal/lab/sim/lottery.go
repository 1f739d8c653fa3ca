package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/lots"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
)

const (
	day = 24 * time.Hour
	// vacancyTime is about how long a slot stays empty by default: a certificate's lifetime, and two epochs.
	vacancyTime = 37 * day
	// perAddress is how many members an open network admits at an address, each a minute after the last has left.
	perAddress = 2
	roundsADay = int(day / time.Minute)
)

// A holding is a lot, and what has become of its holder.
type holding struct {
	lots.Lot
	faulty bool
	// vacant is when its slot may be drawn again, or zero while its holder is a member.
	vacant time.Duration
}

// A lottery is an authority's ledger in memory, with an attacker who comes and goes. It implements [lots.Ledger].
type lottery struct {
	params cert.Params
	random *rand.Rand
	// forgetful never has a lot to spare, so that every newcomer draws.
	forgetful bool
	now       time.Duration

	assigned     lots.Assigned
	bySlot       map[cert.Key]*holding
	byHolder     map[peer.ID]*holding
	spare        map[lots.Source][]*holding
	vacant       []cert.Key // as of today
	ring         []*holding // the members, in key order
	joins, draws int
}

// newLottery has members join in random order. The faulty ones share addresses, and each of the others has its own.
func newLottery(p cert.Params, random *rand.Rand, nodes int, share float64, forgetful bool) *lottery {
	l := &lottery{
		params: p, random: random, forgetful: forgetful,
		bySlot: map[cert.Key]*holding{}, byHolder: map[peer.ID]*holding{}, spare: map[lots.Source][]*holding{},
	}
	for _, i := range random.Perm(nodes) {
		if i < int(share*float64(nodes)+0.5) {
			l.join(l.newIdentity(), lots.Source{Name: "attacker " + strconv.Itoa(i/perAddress)}, true)
		} else {
			l.joinCorrect()
		}
	}
	return l
}

func (l *lottery) Of(id peer.ID) (lots.Lot, bool) {
	if h := l.byHolder[id]; h != nil {
		return h.Lot, true
	}
	return lots.Lot{}, false
}

func (l *lottery) Spare(source lots.Source) (lots.Lot, bool) {
	if spare := l.spare[source]; len(spare) > 0 {
		return spare[0].Lot, true
	}
	return lots.Lot{}, false
}

func (l *lottery) Draw() (cert.Key, cert.Vector) {
	l.draws++
	slot := l.assigned.Draw(l.random, l.vacant, func(slot cert.Key) bool { return l.bySlot[slot] != nil })
	return slot, lots.DrawVector(l.random, l.params.Alphabet)
}

func (l *lottery) Move(lot lots.Lot, to lots.Source) {
	h := l.bySlot[lot.Slot]
	l.unspare(h)
	h.Source = to
	l.spare[to] = append(l.spare[to], h)
}

func (l *lottery) unspare(h *holding) {
	if spare := l.spare[h.Source]; len(spare) > 0 {
		l.spare[h.Source] = slices.DeleteFunc(spare, func(other *holding) bool { return other == h })
	}
}

func (l *lottery) newIdentity() peer.ID {
	l.joins++
	return peer.ID(strconv.Itoa(l.joins))
}

func (l *lottery) joinCorrect() {
	id := l.newIdentity()
	l.join(id, lots.Source{Name: string(id)}, false)
}

func (l *lottery) join(id peer.ID, source lots.Source, faulty bool) {
	lot := lots.Give(l, id, source)
	h := l.bySlot[lot.Slot]
	if h == nil {
		h = new(holding)
		l.bySlot[lot.Slot] = h
		l.assigned = l.assigned.With(lot.Slot)
	} else {
		l.unspare(h)
		delete(l.byHolder, h.Holder)
	}
	if h.vacant != 0 && h.vacant <= l.now {
		l.vacant = slices.DeleteFunc(l.vacant, func(slot cert.Key) bool { return slot == lot.Slot })
	}
	*h = holding{Lot: lot, faulty: faulty}
	l.byHolder[id] = h
	at, _ := slices.BinarySearchFunc(l.ring, lot.Slot, func(m *holding, slot cert.Key) int { return cmp.Compare(m.Slot, slot) })
	l.ring = slices.Insert(l.ring, at, h)
}

// leave has the members leave that match, and returns the lots that they had.
func (l *lottery) leave(match func(*holding) bool) (left []lots.Lot) {
	l.ring = slices.DeleteFunc(l.ring, func(h *holding) bool {
		if !match(h) {
			return false
		}
		left = append(left, h.Lot)
		h.vacant = l.now + vacancyTime
		if !l.forgetful {
			l.spare[h.Source] = append(l.spare[h.Source], h)
		}
		return true
	})
	return left
}

// nextDay frees the slots whose time has come.
func (l *lottery) nextDay() {
	l.now += day
	if l.now < vacancyTime {
		return
	}
	for slot, h := range l.bySlot {
		if h.vacant == l.now {
			l.vacant = append(l.vacant, slot)
		}
	}
	slices.Sort(l.vacant)
}

// replaceCorrect has a random correct member leave, and another join.
func (l *lottery) replaceCorrect() {
	h := l.ring[l.random.IntN(len(l.ring))]
	for h.faulty {
		h = l.ring[l.random.IntN(len(l.ring))]
	}
	l.leave(func(other *holding) bool { return other == h })
	l.joinCorrect()
}

// owners returns the members that own any of some records, each once.
func (l *lottery) owners(keys ...cert.Key) map[*holding]bool {
	owners := map[*holding]bool{}
	for _, key := range keys {
		for p := range records.Places {
			for _, h := range roster.Window(l.ring, func(h *holding) cert.Key { return h.Slot }, p.Of(key), l.params.K) {
				owners[h] = true
			}
		}
	}
	return owners
}

// taken returns how many owners of some records are the attacker's, and how many there are.
func (l *lottery) taken(keys ...cert.Key) (faulty, all int) {
	owners := l.owners(keys...)
	for h := range owners {
		if h.faulty {
			faulty++
		}
	}
	return faulty, len(owners)
}

// grind is one round of the attack: all the attacker's members leave that own none of the records, and
// as many join. A few come back themselves, by another address, to carry their lots off. It reports whether any
// has drawn. If none has, every address has a lot for each of its members, and further rounds can draw none.
func (l *lottery) grind(keys ...cert.Key) (drew bool) {
	before := l.draws
	owners := l.owners(keys...)
	left := l.leave(func(h *holding) bool { return h.faulty && !owners[h] })
	carriers := len(left) / 4
	for i, seat := range l.random.Perm(len(left)) {
		id := left[i].Holder
		if i >= carriers {
			id = l.newIdentity()
		}
		l.join(id, left[seat].Source, true)
	}
	return l.draws > before
}
