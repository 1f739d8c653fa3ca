package pathing_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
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

// A path is on a ring whose slots are all held. Each field may be nil.
type path struct {
	relays []cert.Key
	proven cert.Key
	// refuse is asked before each relay is added, the guard too.
	refuse func(relays []cert.Key, next cert.Key) error
	firsts map[cert.Key]bool // that have been entered
}

var errRefused = errors.New("refused")

func (p *path) Find(slot cert.Key) (peer.ID, error) { return peer.ID(slot), nil }

func (p *path) Enter(slot cert.Key, _ peer.ID) (netip.Prefix, error) {
	p.relays = nil
	if _, err := p.Prove(slot); err != nil {
		return netip.Prefix{}, err
	}
	if p.firsts != nil {
		p.firsts[slot] = true
	}
	return netip.Prefix{}, p.Join()
}

func (p *path) Prove(slot cert.Key) (_ netip.Prefix, err error) {
	if p.proven = slot; p.refuse != nil {
		err = p.refuse(p.relays, slot)
	}
	return netip.Prefix{}, err
}

func (p *path) Join() error {
	p.relays = append(p.relays, p.proven)
	return nil
}

var (
	guard     = cert.SlotKey(255)
	reading   = pathing.Plan{Hops: 3, Slots: pathing.Slots{Group: 8}}
	sheltered = pathing.Plan{Hops: 3, Slots: pathing.Slots{Group: 8}, Sheltered: true}
)

// chooser has one guard, and a clock that the test moves.
func chooser() (*pathing.Chooser, *time.Time) {
	now := new(time.Unix(1e9, 0))
	return pathing.NewChooser(rand.New(rand.NewPCG(1, 1)), func() time.Time { return *now }, pathing.Memory{Guards: []pathing.Guard{{Slot: guard}}}), now
}

func has(c *pathing.Chooser, slot cert.Key) bool {
	return slices.ContainsFunc(c.Memory().Guards, func(g pathing.Guard) bool { return g.Slot == slot })
}

func TestRefusingMiddlesDoNotMoveTheLastRelay(t *testing.T) {
	accomplice := func(slot cert.Key) bool { return slot[0]%4 == 0 }
	c, _ := chooser()
	p := &path{refuse: func(relays []cert.Key, next cert.Key) error {
		if len(relays) == 2 && accomplice(relays[1]) && !accomplice(next) {
			return errRefused
		}
		return nil
	}}
	captured := 0
	for range 4000 {
		if trial, err := c.Build(p, reading); err == nil {
			if trial.Carried(); accomplice(p.relays[2]) {
				captured++
			}
		}
	}
	// Drawing anew after each refusal would give 0.31.
	if share := float64(captured) / 4000; share < 0.23 || share > 0.27 || !has(c, guard) {
		t.Errorf("a quarter of the relays got %v of the last places, and the guards are %v", share, c.Memory().Guards)
	}
}

func TestWhatCountsAgainstAGuard(t *testing.T) {
	named := pathing.Plan{Hops: 4, Slots: pathing.Slots{Group: 8}, Sheltered: true, Target: cert.SlotKey(7)}
	for what, c := range map[string]struct {
		plan    pathing.Plan
		befall  func(*pathing.Trial, *time.Time)
		dropped bool
	}{
		"built, and then silent": {reading, func(t *pathing.Trial, _ *time.Time) { t.Lost(true) }, true},
		"silent after its first bytes": {reading, func(t *pathing.Trial, _ *time.Time) {
			t.Use()
			t.Carried()
			t.Lost(true)
		}, true},
		"lost after long use": {reading, func(t *pathing.Trial, now *time.Time) {
			t.Use()
			t.Carried()
			*now = now.Add(pathing.Probation)
			t.Lost(true)
		}, false},
		"lost with our own link": {reading, func(t *pathing.Trial, now *time.Time) {
			t.Lost(false)
			*now = now.Add(time.Hour)
		}, false},
		"sheltered, and silent":             {sheltered, func(t *pathing.Trial, _ *time.Time) { t.Lost(true) }, true},
		"to a relay that another has named": {named, func(t *pathing.Trial, _ *time.Time) { t.Lost(true) }, false},
	} {
		chooser, now := chooser()
		for i := 0; i < 100 && has(chooser, guard); i++ {
			trial, err := chooser.Build(new(path), c.plan)
			if err != nil {
				t.Fatal(err)
			}
			c.befall(trial, now)
		}
		if has(chooser, guard) == c.dropped {
			t.Errorf("after circuits that were %s, the guards are %v", what, chooser.Memory().Guards)
		}
	}
}

func TestOnlySoManyGuardsAreUsedOrTriedInAPeriod(t *testing.T) {
	for _, reachable := range []bool{true, false} {
		c, now := chooser()
		asked := map[cert.Key]bool{}
		p := &path{firsts: map[cert.Key]bool{}, refuse: func(relays []cert.Key, next cert.Key) error {
			if len(relays) > 0 {
				return errRefused
			} else if asked[next] = true; !reachable {
				return errRefused
			}
			return nil
		}}
		spend := func(d time.Duration) {
			for range 1000 {
				_, _ = c.Build(p, reading)
				*now = now.Add(d / 1000)
			}
		}
		spend(pathing.Period - time.Hour)
		if want := map[bool]int{true: pathing.MaxUsed, false: pathing.MaxTried}[reachable]; len(asked) != want {
			t.Errorf("with guards that answer (%t), %d were asked, not %d", reachable, len(asked), want)
		}
		if !reachable && !has(c, guard) {
			t.Error("an outage has cost the guard")
		}
	}
}

func TestShelteredCircuitsHaveFewSecondRelaysAndAnyThird(t *testing.T) {
	c, now := chooser()
	plan, p := sheltered, new(path)
	plan.Self = cert.SlotKey(3)
	seen := func() (seconds, thirds map[cert.Key]bool) {
		seconds, thirds = map[cert.Key]bool{}, map[cert.Key]bool{}
		for range 5000 {
			if _, err := c.Build(p, plan); err != nil {
				t.Fatal(err)
			}
			seconds[p.relays[1]], thirds[p.relays[2]] = true, true
		}
		return seconds, thirds
	}
	before, thirds := seen()
	if len(before) != pathing.Seats || len(thirds) != 256 {
		t.Errorf("%d second relays, and %d of 256 slots as the third", len(before), len(thirds))
	}
	*now = now.Add(23 * time.Hour)
	if again, _ := seen(); !maps.Equal(again, before) {
		t.Error("a vanguard has changed within a day")
	}
	*now = now.Add(12 * 24 * time.Hour)
	if later, _ := seen(); maps.Equal(later, before) {
		t.Error("no vanguard has changed in twelve days")
	}
}

func TestAChooserTakesOverWhatTheFirstReleaseSaved(t *testing.T) {
	saved := []pathing.Guard{{Slot: guard, Strikes: 2}}
	got := pathing.NewChooser(pathing.Random, time.Now, pathing.Memory{Guards: saved}).Memory().Guards
	if saved[0].Strikes != 2 || got[0].Slot != guard || got[0].Score <= 0 {
		t.Errorf("the caller has %v, and the chooser %v", saved, got)
	}
}

// The guard learns the path, refuses it, and then does not answer, so that no loss would be counted.
func TestAGuardThatLeavesAReserveDoesNotGetTheRead(t *testing.T) {
	c, now := chooser()
	seen := false
	p := &path{refuse: func(relays []cert.Key, _ cert.Key) error {
		if seen = seen || len(relays) == 2; seen {
			return errRefused
		}
		return nil
	}}
	ahead := reading
	ahead.Reserve = new(pathing.Reserve)
	if _, err := c.Build(p, ahead); err == nil || len(c.Memory().Guards) != 1 || len(c.Memory().Former) != 0 {
		t.Fatalf("a reserve has sought another guard: %+v, %v", c.Memory(), err)
	}
	*now, p.refuse = now.Add(5*time.Minute), nil
	if _, err := c.Build(p, reading); err != nil || p.relays[0] != guard {
		t.Fatalf("an unclaimed reserve has moved the guard: %v", err)
	}
	ahead.Reserve.Claim()
	if _, err := c.Build(p, reading); err != nil || p.relays[0] == guard {
		t.Errorf("the guard has had a second draw: %v", err)
	}
}
