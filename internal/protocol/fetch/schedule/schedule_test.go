package schedule

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

func skips(c cid.Cid) bool { return c.Hash()[5]%4 == 0 }

var ruses = map[string]func(*world, *server){
	"mute":    func(_ *world, s *server) { s.mute = true },
	"silent":  func(*world, *server) {},
	"boast":   func(w *world, s *server) { s.refuse = func(c cid.Cid) { w.answer(s, w.Have, c) } },
	"recant":  func(w *world, s *server) { s.refuse = func(c cid.Cid) { w.answer(s, w.DontHave, c) } },
	"trickle": func(_ *world, s *server) { s.sends, s.toSend = all, time.Second },
	"dawdle":  func(_ *world, s *server) { s.sends, s.toSend = all, 90*ms },
	"quit":    func(_ *world, s *server) { s.sends = func(cid.Cid) bool { return s.sent < 3 } },
	"skip":    func(_ *world, s *server) { s.sends = func(c cid.Cid) bool { return !skips(c) } },
	"recant slowly": func(w *world, s *server) {
		s.refuse = func(c cid.Cid) { w.after(45*ms, func() { w.answer(s, w.DontHave, c) }) }
	},
	"send too late": func(w *world, s *server) {
		s.sends = func(c cid.Cid) bool { return !skips(c) }
		s.refuse = func(c cid.Cid) {
			delete(s.filed, c)
			w.after(400*ms, func() { w.answer(s, w.receive, c) })
		}
	},
	"quit in turn": func(w *world, s *server) {
		last := 5 * len(w.order)
		s.sends = func(cid.Cid) bool { return s.sent < last }
	},
	"return": func(w *world, s *server) {
		s.refuse = func(cid.Cid) {
			w.after(40*ms, func() {
				clear(s.filed)
				w.Lost(w.now, s.id)
			})
		}
	},
}

func TestOneHonestProviderIsEnough(t *testing.T) {
	for _, shape := range []struct{ blocks, ahead int }{{1, 0}, {120, 64}, {30, 0}} {
		base := alone(t, shape.blocks, shape.ahead)
		for _, name := range slices.Sorted(maps.Keys(ruses)) {
			for _, liars := range []int{1, 6, 24} {
				t.Run(fmt.Sprintf("%d blocks, %d ahead, %d %s", shape.blocks, shape.ahead, liars, name), func(t *testing.T) {
					w := newWorld(t)
					honest := w.honest(ms)
					w.liars(liars, ruses[name])
					within(t, w.get("file", shape.blocks, shape.ahead), base)
					w.requireIdle()
					if got := w.sourceOf(honest); got.Withheld > 0 {
						t.Errorf("the honest provider has %+v", got)
					}
				})
			}
		}
	}
}

func TestLiarsArePaidForOnce(t *testing.T) {
	w := newWorld(t)
	w.honest(ms)
	w.liars(24, ruses["silent"])
	w.get("first", 120, 64)
	for i := range 20 {
		if took := w.get(fmt.Sprint("file ", i), 1, 0); took > 3*far {
			t.Errorf("read %d takes %v", i, took)
		}
	}
	for _, liar := range w.order[1:] {
		if got := w.sourceOf(liar); got.Withheld == 0 || got.Delivered > 0 {
			t.Errorf("a liar has %+v", got)
		}
	}
}

func TestALiarIsShownUpEvenIfItIsNotNeeded(t *testing.T) {
	w := newWorld(t)
	w.honest(ms).roundTrip = near / 2
	w.liars(1, func(_ *world, s *server) { s.announces, s.roundTrip = none, near*3/4 })
	w.get("file", 20, 64)
	if w.wait(2 * slack); w.sourceOf(w.order[1]).Withheld != 1 {
		t.Errorf("%+v", w.Sources(w.now))
	}
}

func TestToTakeAClaimBackIsToWithhold(t *testing.T) {
	w := newWorld(t)
	w.honest(ms)
	w.liars(1, ruses["recant"])
	if w.get("file", 1, 0); w.sourceOf(w.order[1]).Withheld != 1 {
		t.Errorf("%+v", w.Sources(w.now))
	}
}

// It is the quicker of the two, and sends each block in the end.
func TestAPeerThatDelaysSomeBlocksIsSoonPassedOver(t *testing.T) {
	w := newWorld(t)
	w.honest(ms)
	w.liars(1, func(w *world, s *server) {
		s.roundTrip = far - 5*ms
		s.sends = func(c cid.Cid) bool { return !skips(c) }
		s.refuse = func(c cid.Cid) { w.after(200*ms, func() { w.answer(s, w.receive, c) }) }
	})
	const blocks = 2000
	if took := w.get("file", blocks, 0); took > blocks*(far+2*ms) {
		t.Errorf("it takes %v", took)
	}
}

func TestAReaderThatIsServedSlowlyFindsABetterProvider(t *testing.T) {
	w := newWorld(t)
	w.liars(1, func(_ *world, s *server) { s.sends, s.toSend = all, 300*ms })
	w.after(2*time.Second, func() { w.honest(ms).inAudience = false })
	if took := w.get("file", 400, 64); took > 10*time.Second {
		t.Errorf("it takes %v", took)
	}
}

func TestAThousandFalseProvidersDoNotHideTheTrueOne(t *testing.T) {
	for _, name := range []string{"mute", "silent"} {
		w := newWorld(t)
		w.honest(ms).inAudience = false
		w.liars(1000, func(w *world, s *server) {
			ruses[name](w, s)
			s.inAudience = false
		})
		took := w.get("file", 20, 64)
		if t.Logf("%s: %v", name, took); took > 4*time.Second {
			t.Error("that is too long")
		}
	}
}

func TestAProviderThatAnnouncesOnlyTheRootIsFound(t *testing.T) {
	isRoot := block("file", 0).Equals
	t.Run("after a liar has sent the root", func(t *testing.T) {
		w := newWorld(t)
		honest := w.honest(ms)
		honest.inAudience, honest.announces = false, none
		w.after(time.Second, func() { honest.announces = isRoot })
		w.liars(1, func(_ *world, s *server) { s.sends = isRoot })
		w.get("file", 20, 64)
	})
	t.Run("when the root is at home", func(t *testing.T) {
		w := newWorld(t)
		honest := w.honest(ms)
		honest.inAudience, honest.announces = false, isRoot
		r := w.Open(false)
		w.Reach(r, block("file", 0))
		if in := w.begin(r, "the rest", 20, 64); w.run(2*time.Second, in.done) == 2*time.Second {
			t.Error("it has not come")
		}
	})
}

func TestALongListOfProvidersIsReadOnlyWhileItIsNeeded(t *testing.T) {
	w := newWorld(t)
	r, root := w.Open(true), block("file", 0)
	w.Want(w.now, r, root, true)
	search := w.Plan(w.now).Start[0]
	for i := range plenty {
		w.Found(w.now, search, peer.ID(fmt.Sprint(i)))
	}
	if len(w.Plan(w.now).Stop) > 0 {
		t.Error("it is stopped before the block has come")
	}
	w.Block(w.now, "0", root)
	if len(w.Plan(w.now).Stop) == 0 {
		t.Error("it goes on afterwards")
	}
}

func TestProvidersAddUp(t *testing.T) {
	const blocks, toSend = 800, 84 * ms // 256 KiB at 25 Mbit/s
	for _, c := range []struct {
		name string
		// shares are the providers' speeds.
		shares    []float64
		connected bool
		liars     string
	}{
		{"one", []float64{4}, true, ""},
		{"four", []float64{1, 1, 1, 1}, true, ""},
		{"four that are not connected", []float64{1, 1, 1, 1}, false, ""},
		{"unequal ones", []float64{4, 1, 0.25}, true, ""},
		{"one, among tricklers", []float64{4}, true, "trickle"},
		{"four, among those who skip", []float64{1, 1, 1, 1}, true, "skip"},
		{"four, among silent ones", []float64{1, 1, 1, 1}, true, "silent"},
	} {
		t.Run(c.name, func(t *testing.T) {
			w, sum := newWorld(t), 0.0
			for _, share := range c.shares {
				w.honest(time.Duration(float64(toSend) / share)).inAudience = c.connected
				sum += share
			}
			if c.liars != "" {
				w.liars(6, ruses[c.liars])
			}
			took := w.get("file", blocks, 64)
			w.requireIdle()
			used := blocks * float64(toSend) / sum / float64(took)
			t.Logf("%.2f of the links, %d duplicates, %d searches", used, w.duplicates, w.searches)
			if used < 0.9 || w.duplicates > blocks/20 && c.liars == "" || w.searches > blocks/20 {
				t.Error("want 0.9, under 5% duplicates, and few searches")
			}
		})
	}
}

func TestASlowProviderIsNotCalledALiar(t *testing.T) {
	w := newWorld(t)
	slow := w.honest(8 * time.Second) // 1 MiB at 1 Mbit/s
	took := w.get("file", 30, 16)
	if got := w.sourceOf(slow); got.Withheld > 0 || w.duplicates > 3 || took > 34*slow.toSend {
		t.Errorf("after %v: %+v, and %d duplicates", took, got, w.duplicates)
	}
}

func TestAFaultIsForgiven(t *testing.T) {
	w := newWorld(t)
	a, b := w.honest(84*ms), w.honest(84*ms)
	b.sends = none
	w.get("while it is broken", 400, 64)
	b.sends = all
	w.wait(15 * time.Minute)
	before := a.sent
	if w.get("when it is mended", 400, 64); b.sent < (a.sent-before)*3/4 {
		t.Errorf("it has sent %d blocks, and the other %d", b.sent, a.sent-before)
	}
}

func TestALostRequestIsMadeAgain(t *testing.T) {
	w := newWorld(t)
	provider, seen := w.honest(ms), cid.NewSet()
	provider.sends = func(c cid.Cid) bool { return !skips(c) || !seen.Visit(c) }
	w.get("file", 20, 64)
	if got := w.sourceOf(provider); got.Delivered != 20 || got.Withheld != 0 {
		t.Errorf("%+v", got)
	}
}

func TestACrowdQueuesAndSharesEvenly(t *testing.T) {
	w := newWorld(t)
	provider := w.honest(5 * ms)
	var crowd []*reading
	for i := range 300 {
		crowd = append(crowd, w.begin(w.Open(false), fmt.Sprint("file ", i), 9, 8))
	}
	took := w.run(time.Minute, func() bool { return !slices.ContainsFunc(crowd, func(in *reading) bool { return !in.done() }) })
	if ideal := 300 * 9 * provider.toSend; took > ideal*11/10 || provider.mostFiled > 1024 || w.mostSearches > maxSearches {
		t.Errorf("%v for %v of work, with %d wants at the provider and %d searches at once", took, ideal, provider.mostFiled, w.mostSearches)
	}
	for _, in := range crowd {
		if in.longestWait > 2*300*provider.toSend {
			t.Fatalf("one reader has waited %v for a block", in.longestWait)
		}
	}
	w.requireIdle()
}

func TestReadersOfWhatNobodyHasHoldUpNoOther(t *testing.T) {
	w := newWorld(t)
	provider := w.honest(ms)
	provider.has, provider.announces = block("file", 0).Equals, none
	for i := range 1500 {
		w.begin(w.Open(false), fmt.Sprint("absent ", i), 1, 0)
	}
	w.wait(time.Second)
	if took := w.get("file", 1, 0); took > 500*ms || provider.mostFiled > 1024 {
		t.Errorf("it takes %v, with %d wants at the provider", took, provider.mostFiled)
	}
}

func TestScatteredBlocksAreSoughtTogether(t *testing.T) {
	w := newWorld(t)
	for i := range 9 {
		s := w.honest(ms)
		s.inAudience, s.has, s.announces = false, block("folder", i).Equals, block("folder", i).Equals
	}
	if took := w.get("folder", 9, 64); took > 2*searchTime+5*far {
		t.Errorf("it takes %v", took)
	}
}

func TestAQuietReaderAsksOnlyProviders(t *testing.T) {
	w := newWorld(t)
	provider, guard := w.honest(ms), w.honest(ms)
	provider.inAudience, guard.announces = false, none
	// The guard learns the root from the node's own reader, and claims it.
	guard.sends = none
	w.begin(w.Open(false), "file", 1, 0)
	in := w.begin(w.Open(true), "file", 20, 64)
	w.after(searchTime+2*far, func() { w.Have(w.now, guard.id, block("file", 5)) })
	if w.run(time.Minute, in.done); !in.done() || len(guard.heard) != 1 {
		t.Errorf("%d blocks have come, and the guard has heard of %d", in.read, len(guard.heard))
	}

	w.Want(w.now, w.Open(true), block("absent", 0), true)
	if len(w.Stored(w.now, block("absent", 0))) > 0 || len(w.Wantlist()) > 0 {
		t.Error("its want is met from the node's store, or is listed as the node's")
	}
}

func TestAPeerThatWasNotAskedIsNotHeard(t *testing.T) {
	w := newWorld(t)
	w.honest(ms)
	stranger := w.honest(ms)
	stranger.inAudience, stranger.announces = false, none
	w.accountOf(stranger.id)
	w.after(ms, func() { w.Have(w.now, stranger.id, block("file", 0)) })
	w.after(2*ms, func() { w.receive(w.now, stranger.id, block("file", 0)) })
	if w.get("file", 20, 64); len(stranger.heard) > 0 {
		t.Errorf("it has heard of %d blocks", len(stranger.heard))
	}
}

func TestAHoldupNamesThoseWhoWithhold(t *testing.T) {
	w := newWorld(t)
	w.honest(ms).has = none
	w.liars(1, ruses["mute"])
	w.liars(1, ruses["boast"])
	in := w.begin(w.Open(false), "file", 1, 0)
	if w.wait(time.Second); len(w.Holdups(w.now)) > 0 {
		t.Error("a second is a holdup")
	}
	for range 30 {
		w.wait(3 * time.Second)
		if got := w.Holdups(w.now); len(got) != 1 || !slices.Equal(got[0].Peers, []peer.ID{w.order[1].id, w.order[2].id}) {
			t.Fatalf("%+v", got)
		}
	}
	if got := w.sourceOf(w.order[2]); got.Withheld != 1 {
		t.Errorf("for one block: %+v", got)
	}
	w.honest(ms)
	if took := w.run(time.Minute, in.done); took > seekAgain+5*far {
		t.Errorf("a provider that has come is used after %v", took)
	}
}

func TestAccountsAreBounded(t *testing.T) {
	w := newWorld(t)
	for i := range 3 * maxAccounts {
		w.accountOf(peer.ID(fmt.Sprint(i)))
	}
	r := w.Open(false)
	for _, of := range w.accounts {
		w.addSource(r, of, false)
	}
	if len(w.accounts) > maxAccounts || len(r.sources) > maxSources {
		t.Errorf("%d accounts, and %d sources", len(w.accounts), len(r.sources))
	}
}
