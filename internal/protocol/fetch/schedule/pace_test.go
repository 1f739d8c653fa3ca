package schedule

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

// These tests are of peers that use a record of slow deliveries, or are wronged by one.

func within(t *testing.T, among, alone time.Duration) {
	t.Helper()
	if t.Logf("%v, and %v without liars", among, alone); among > 2*alone+time.Second {
		t.Error("want at most twice that, and a second")
	}
}

func blocksOf(file string, blocks int) func(cid.Cid) bool {
	set := cid.NewSet()
	for i := range blocks {
		set.Add(block(file, i))
	}
	return set.Has
}

func alone(t *testing.T, blocks, ahead int) time.Duration {
	w := newWorld(t)
	w.honest(ms)
	return w.get("file", blocks, ahead)
}

// A liar sends a file of its own slowly, and meanwhile claims another read's block.
func TestOneBusyTricklerHoldsUpNoOtherRead(t *testing.T) {
	for _, pace := range []time.Duration{3 * time.Second, 8 * time.Second} {
		t.Run(pace.String(), func(t *testing.T) {
			w := newWorld(t)
			bait := blocksOf("bait", 100)
			w.liars(1, func(_ *world, s *server) { s.sends, s.toSend = bait, pace })
			w.begin(w.Open(false), "bait", 100, 16)
			w.wait(20*pace + 100*ms)
			h := w.honest(ms)
			h.has, h.announces = blocksOf("file", 1), blocksOf("file", 1)
			within(t, w.get("file", 1, 0), alone(t, 1, 0))
		})
	}
}

// Each liar has once sent a small file slowly. The true provider is one that the node has not used yet.
func TestLiarsWhoOnceSentSlowlyHoldUpNoRead(t *testing.T) {
	for _, count := range []int{2, 12} {
		t.Run(fmt.Sprint(count), func(t *testing.T) {
			w := newWorld(t)
			w.liars(count, func(*world, *server) {})
			for i, s := range w.order {
				name := fmt.Sprint("bait ", i, " ")
				for _, other := range w.order {
					other.has, other.announces = none, none
				}
				s.has, s.sends, s.toSend = blocksOf(name, 4), blocksOf(name, 4), 3*time.Second
				w.get(name, 4, 0)
			}
			for _, s := range w.order {
				s.has, s.announces, s.sends = all, all, none
			}
			w.wait(time.Hour)
			w.honest(ms)
			within(t, w.get("file", 1, 0), alone(t, 1, 0))
		})
	}
}

// One liar sends at once, and then ever more slowly. Its helpers announce the file and say that they lack it.
func TestALiarWhoSlowsDownIsReplaced(t *testing.T) {
	for _, c := range []struct{ helpers, ahead int }{{0, 0}, {1, 0}, {4, 0}, {11, 0}, {11, 10}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			w := newWorld(t)
			const blocks = 400
			h := w.honest(ms)
			w.liars(c.helpers, func(_ *world, s *server) { s.has = none })
			w.liars(1, func(_ *world, s *server) {
				s.sends = func(cid.Cid) bool {
					s.toSend = min(s.toSend+s.toSend/8, time.Second)
					return true
				}
			})
			within(t, w.get("file", blocks, c.ahead), alone(t, blocks, c.ahead))
			t.Logf("the true provider has sent %d", h.sent)
		})
	}
}

// The quick provider takes long for one block, once. The other is slow, and always has been.
func TestAProviderThatStalledOnceIsUsedAgain(t *testing.T) {
	w := newWorld(t)
	quick := w.honest(ms)
	w.get("before", 20, 0)
	quick.toSend = 4 * time.Second
	w.get("stall", 1, 0)
	quick.toSend = ms
	slow := w.honest(500 * ms)
	quick.has = none
	w.get("the slow one's", 8, 0)
	quick.has = all
	w.wait(time.Hour)
	quick.sent, slow.sent = 0, 0
	within(t, w.get("file", 200, 0), alone(t, 200, 0))
	t.Logf("the quick one has sent %d, and the slow one %d", quick.sent, slow.sent)
}

func TestABlockThatComesLateIsNotWithheld(t *testing.T) {
	for _, each := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second} {
		t.Run("our own link takes "+each.String(), func(t *testing.T) {
			w := newWorld(t)
			w.downlink = each
			for range 6 {
				w.honest(ms)
			}
			w.get("file", 40, 16)
			w.wait(5 * time.Minute)
			withheld := 0
			for _, s := range w.order {
				withheld += w.sourceOf(s).Withheld
			}
			// In a few runs of a hundred, one block is too late even for that.
			if withheld > 1 || w.duplicates > 30 {
				t.Errorf("%d blocks count as withheld, and %d have come twice", withheld, w.duplicates)
			}
		})
	}
}

func TestAnHonestPeerIsNotListedWhileItsBlockIsOnTime(t *testing.T) {
	w := newWorld(t)
	w.honest(ms).roundTrip = near
	w.get("before", 5, 0)
	second := w.honest(ms)
	in := w.begin(w.Open(false), "file", 1000, 0)
	w.run(time.Minute, func() bool { return in.done() || w.sourceOf(second).Withheld > 0 })
	if got := w.sourceOf(second); got.Withheld > 0 {
		t.Errorf("less than a round trip after it was asked, it has %+v", got)
	}
}

func TestMoreFalseProvidersThanAReadRemembers(t *testing.T) {
	w := newWorld(t)
	w.honest(ms).inAudience = false
	w.liars(maxSources, func(_ *world, s *server) { s.inAudience, s.has = false, none })
	in := w.begin(w.Open(false), "file", 1, 0)
	if w.run(10*time.Second, in.done); !in.done() {
		t.Errorf("after %d searches, the true provider has heard %d wants", w.searches, len(w.order[0].heard))
	}
}

func TestAnyNumberOfFirstProvidersWorks(t *testing.T) {
	w := newWorld(t)
	w.config.FirstProviders = math.MaxInt
	w.Scheduler = New(w.config)
	s := w.honest(ms)
	w.get("before", 1, 0)
	s.has = none
	w.Lost(w.now, s.id)
	w.after(time.Second, func() { w.honest(ms) })
	w.get("file", 1, 0)
}

// Each block is at a provider of its own, and the liar has earned a slow pace and sent the root.
func TestASlowPaceDelaysNoSearch(t *testing.T) {
	read := func(lying bool) time.Duration {
		w := newWorld(t)
		root := block("file", 0)
		w.liars(1, func(_ *world, s *server) { s.sends, s.toSend = all, 4*time.Second })
		liar := w.order[0]
		w.get("bait", 12, 0)
		w.wait(time.Hour)
		// It sends what it was asked for only after an honest provider has.
		if liar.has = root.Equals; lying {
			liar.has = all
		}
		liar.sends = func(c cid.Cid) bool {
			if liar.toSend = 3 * time.Second; c == root {
				liar.toSend = ms
			}
			return true
		}
		for i := 1; i < 20; i++ {
			s := w.honest(ms)
			s.has, s.announces = block("file", i).Equals, block("file", i).Equals
		}
		return w.get("file", 20, 0)
	}
	within(t, read(true), read(false))
}
