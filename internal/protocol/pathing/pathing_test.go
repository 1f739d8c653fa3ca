package pathing_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// id6 is the key of one of the paper's 6-bit node IDs.
func id6(id byte) cert.Key { return cert.Key([]byte{id << 2, 0, 0, 0, 0, 0, 0, 0}) }

func TestThePapersTable1(t *testing.T) {
	for _, row := range []struct {
		number uint64
		id     byte
		group  int
	}{{0, 0, 0}, {1, 32, 1}, {2, 16, 2}, {3, 48, 2}, {12, 12, 4}, {13, 44, 4}, {14, 28, 4}, {15, 60, 4}} {
		if key := cert.SlotKey(row.number); key != id6(row.id) || pathing.Group(key) != row.group {
			t.Errorf("join number %d: key %s, group %d", row.number, key, pathing.Group(key))
		}
	}
}

// Node 40 sees node 46, and so knows that groups 0 to 4 are complete.
func TestThePapersFigure3(t *testing.T) {
	var table []*cert.Certificate
	for _, id := range []byte{44, 46, 48, 56, 8} {
		table = append(table, &cert.Certificate{Key: id6(id)})
	}
	restored := &cert.Certificate{Key: cert.SlotKey(1 << 63)}
	if got := pathing.NewestGroup(append(table, restored)); got != 5 {
		t.Errorf("the newest group is %d", got)
	}
}

type path struct {
	relays []cert.Key
	refuse func(relays []cert.Key, next cert.Key) bool
}

func (p *path) Reset() { p.relays = nil }

func (p *path) Extend(slot cert.Key, _ bool) error {
	if slices.Contains(p.relays, slot) {
		return pathing.ErrRedraw
	} else if p.refuse(p.relays, slot) {
		return errors.New("refused")
	}
	p.relays = append(p.relays, slot)
	return nil
}

func TestRefusingMiddlesDoNotMoveTheLastRelay(t *testing.T) {
	accomplice := func(slot cert.Key) bool { return slot[0]%4 == 0 }
	chooser := pathing.NewChooser(rand.New(rand.NewPCG(1, 1)), []pathing.Guard{{Slot: cert.SlotKey(255)}})
	p := &path{refuse: func(relays []cert.Key, next cert.Key) bool {
		return len(relays) == 2 && accomplice(relays[1]) && !accomplice(next)
	}}
	captured := 0
	for range 4000 {
		if guard, err := chooser.Build(p, 3, 8, ""); err == nil && accomplice(p.relays[2]) {
			captured++
		} else if guard != cert.SlotKey(255) {
			t.Fatal("an honest guard was dropped")
		}
	}
	// Drawing anew after each refusal would give 0.31.
	if share := float64(captured) / 4000; share < 0.23 || share > 0.27 {
		t.Errorf("a quarter of the relays got %v of the last places", share)
	}
}

func TestADroppedGuardIsNotItsOwnSuccessor(t *testing.T) {
	dropped := cert.SlotKey(1)
	for seed := range uint64(20) {
		chooser := pathing.NewChooser(rand.New(rand.NewPCG(seed, 1)), []pathing.Guard{{Slot: dropped, Strikes: pathing.MaxStrikes - 1}})
		chooser.Blame(dropped)
		if guard, err := chooser.Build(&path{refuse: func([]cert.Key, cert.Key) bool { return false }}, 2, 1, ""); err != nil || guard == dropped {
			t.Errorf("seed %d: the guard is %s: %v", seed, guard, err)
		}
	}
}

func TestGuardsAreKeptThroughAnOutage(t *testing.T) {
	guards := []pathing.Guard{{Slot: cert.SlotKey(1)}, {Slot: cert.SlotKey(2)}, {Slot: cert.SlotKey(3)}}
	chooser := pathing.NewChooser(rand.New(rand.NewPCG(1, 1)), slices.Clone(guards))
	for range 100 {
		_, _ = chooser.Build(&path{refuse: func([]cert.Key, cert.Key) bool { return true }}, 3, 8, "")
	}
	if got := chooser.Guards(); !slices.Equal(got, guards) {
		t.Errorf("got %v", got)
	}
}

func TestAChooserLeavesItsCallersGuardsAlone(t *testing.T) {
	saved := []pathing.Guard{{Slot: cert.SlotKey(1)}}
	c := pathing.NewChooser(rand.New(rand.NewPCG(1, 1)), saved)
	if c.Blame(saved[0].Slot); saved[0].Strikes != 0 || c.Guards()[0].Strikes == 0 {
		t.Errorf("the caller has %v, and the chooser %v", saved, c.Guards())
	}
}
