package catalogue

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A model is what a publisher has asked for.
type model struct {
	*citizen
	until map[Fingerprint]time.Time
	gone  []Fingerprint
	// seen are parcels that a liar has kept.
	seen []*pb.Parcel
}

func (m *model) some() (blocks []Fingerprint) {
	all := slices.SortedFunc(maps.Keys(m.until), compareFingerprints)
	share := 1 + m.random.IntN(20)
	return slices.DeleteFunc(all, func(Fingerprint) bool { return m.random.IntN(share) > 0 })
}

func (m *model) announce(blocks []Fingerprint) {
	m.provide(blocks, m.random.IntN(3) == 0)
	for _, block := range blocks {
		m.until[block] = m.now.Add(worldLifetime)
	}
	m.gone = slices.DeleteFunc(m.gone, func(f Fingerprint) bool { return slices.Contains(blocks, f) })
}

func (m *model) step() string {
	other := m.members[1+m.random.IntN(len(m.members)-1)]
	switch m.random.IntN(12) {
	case 0:
		m.announce(m.blocks(1 + m.random.IntN(1<<m.random.IntN(10))))
		return "a batch"
	case 1:
		for range 20 {
			m.announce(m.blocks(1))
		}
		return "single blocks"
	case 2, 3:
		m.announce(append(m.some(), m.gone[:min(len(m.gone), 2)]...))
		return "providing again"
	case 4:
		blocks := m.some()
		m.check(m.publisher.Withdraw(blocks))
		for _, block := range blocks {
			delete(m.until, block)
		}
		m.gone = append(m.gone, blocks...)
		m.pass(time.Duration(m.random.IntN(4)) * time.Second)
		if m.random.IntN(2) == 0 {
			m.restart()
		}
		return "withdrawing"
	case 5:
		m.restart()
		return "the publisher's restart"
	case 6:
		other.down = !other.down
		return "an owner's crash or return"
	case 7:
		other.store = new(ordered.Memory)
		other.restart()
		m.restart() // or it would find out only with its next lease
		return "an owner's loss of its disk"
	case 8:
		m.add()
		return "a newcomer"
	case 9:
		m.check(other.index.Trim(other.duty(), func() bool { return true }))
		return "a trim"
	case 10:
		m.look()
		m.pass(time.Duration(m.random.IntN(30)) * time.Hour)
		return "hours"
	}
	for _, p := range m.seen {
		_, _ = other.call(putOf(p))
	}
	return "a replay"
}

// Whatever happens, each owner soon shows just what the publisher wants, and in the end nothing is left.
func TestOwnersFollowAPublisher(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := newWorld(t, seed, 2+2*int(seed))
			m := &model{citizen: w.members[0], until: map[Fingerprint]time.Time{}}
			for range 40 {
				what := m.step()
				m.look()
				m.pass(2 * time.Minute)
				m.seen = append(m.seen, m.whole())
				for _, block := range m.some() {
					if left := m.until[block].Sub(m.now); left > worldLifetime/renewals {
						m.want(true, "after "+what, block)
					} else if left < -worldLifetime/expiryReviews-2*time.Minute {
						m.want(false, "expired, after "+what, block)
					}
				}
				if what == "withdrawing" {
					m.want(false, "withdrawn", m.gone[max(0, len(m.gone)-10):]...)
				}
			}
			m.pass(2 * worldLifetime)
			m.pass(worldLifetime) // for which owners remember what has expired
			for _, c := range w.members {
				if blocks, bytes := c.index.Size(); blocks != 0 || bytes != 0 || c.keys() > 3 {
					t.Errorf("in the end an owner counts %d blocks and %d bytes, and has %d keys", blocks, bytes, c.keys())
				}
			}
		})
	}
}

func TestAnnouncingCostsWhatHasChanged(t *testing.T) {
	const count = 3 * MaxRun
	w := newWorld(t, 1, 3)
	publisher, blocks := w.members[0], w.blocks(count)
	cost := func(what string, most float64, do func()) {
		t.Helper()
		w.sent = 0
		do()
		if each := float64(w.sent) / count / 3; each > most {
			t.Errorf("%s costs %.4f bytes for each block and owner", what, each)
		}
	}
	cost("announcing", 10.1, func() { publisher.provide(blocks, false) })
	publisher.pass(40 * time.Hour)
	cost("announcing again", 0.01, func() { publisher.provide(blocks, false) })
	publisher.pass(40 * time.Hour)
	publisher.want(true, "in its second lifetime", blocks[:50]...)
	cost("a restart of all", 0.02, func() {
		for _, c := range w.members {
			c.restart()
			w.check(c.index.CatchUp("0", c.duty(), publisher.call))
		}
		publisher.look()
		publisher.pass(time.Minute)
	})
	cost("one more block", 0.01, func() { publisher.provide(w.blocks(1), true) })
	cost("one block less", 10.1*MaxRun/count, func() {
		w.check(publisher.publisher.Withdraw(blocks[:1]))
		publisher.pass(time.Minute)
	})
	if held, _ := w.members[1].index.Size(); held != count {
		t.Errorf("an owner counts %d blocks of %d", held, count)
	}
}

func TestANewOwnerIsServedByAnyOneHolder(t *testing.T) {
	w := newWorld(t, 2, 12)
	publisher, blocks := w.members[0], w.blocks(2000)
	publisher.provide(blocks, false)
	publisher.pass(40 * time.Hour)
	publisher.provide(blocks, false)
	publisher.pass(40 * time.Hour) // so that the run needs its lease
	former := slices.Clone(w.members)
	newcomer := w.add()
	for round, most := range []int{30 * len(blocks), 200 * len(former)} {
		w.sent = 0
		for _, c := range former {
			w.check(newcomer.index.CatchUp(c.cert.Peer, newcomer.duty(), c.call))
		}
		if w.sent > most {
			t.Errorf("round %d has taken %d bytes", round, w.sent)
		}
	}
	publisher.want(true, "after catching up", blocks[:200]...)
}

func TestRootsGoBeforeOtherBlocksAndAShortageIsCounted(t *testing.T) {
	w := newWorld(t, 3, 3)
	for _, c := range w.members {
		c.room.Each = 16 << 10
		c.restart()
	}
	publisher, inner := w.members[0], w.blocks(620)
	wantNoRoom := func(when string, blocks int) {
		t.Helper()
		if c, _ := publisher.publisher.Census(); c.NoRoom != blocks || c.Missing != blocks {
			t.Fatalf("%s, the census is %+v, and %d have no room", when, c, blocks)
		}
	}
	publisher.provide(inner, false)
	publisher.provide(inner[:1], true)
	wantNoRoom("at first", 0)

	roots := w.blocks(20)
	if failed := publisher.provide(roots, true); failed > 0 {
		t.Fatalf("%d roots have found no room", failed)
	}
	publisher.pass(2 * time.Minute)
	publisher.want(true, "roots", append(roots, inner[0])...)
	wantNoRoom("after the roots", len(inner)-1)
	publisher.restart()
	wantNoRoom("after a restart", len(inner)-1)
	publisher.look()
	publisher.pass(time.Minute)
	wantNoRoom("once the owners have answered", len(inner)-1)

	for _, c := range w.members[1:] {
		c.room.Each = 1 << 20
		c.restart()
	}
	publisher.pass(2 * time.Minute)
	wantNoRoom("with more room", 0)
}

// The visit that brings what is left of a run is on its way for five minutes, as on a crowded link.
func TestARunEndsOnlyOnceItsHeirHasAHolder(t *testing.T) {
	w := newWorld(t, 6, 2)
	publisher, blocks := w.members[0], w.blocks(100)
	publisher.provide(blocks, false)
	w.check(publisher.publisher.Withdraw(blocks[:1]))
	var slow []*Visit
	for range 300 {
		_, err := publisher.publisher.Upkeep()
		w.check(err)
		visits, _, _ := publisher.publisher.Next()
		slow = append(slow, visits...)
		if lease := publisher.publisher.lease; lease != nil { // which anyone may pass on
			_, _ = w.members[1].call(putOf(&pb.Parcel{Publisher: []byte("0"), Lease: lease.whole()}))
		}
		publisher.want(true, "meanwhile", blocks[1])
		w.now = w.now.Add(time.Second)
	}
	for _, v := range slow {
		reply, err := w.named(v.Owner).call(v.Request)
		publisher.publisher.Done(v, reply, err)
	}
	publisher.pass(10 * time.Second)
	publisher.want(false, "in the end", blocks[0])
}

// A failing store takes so many writes.
type failing struct {
	ordered.Store
	writes int
}

func (f *failing) Write(b *ordered.Batch) error {
	f.writes--
	if f.writes < 0 {
		return errors.New("the disk is full")
	}
	return f.Store.Write(b)
}

func TestAnOwnerWhoseDiskFailsGivesNoReceiptAndKeepsCount(t *testing.T) {
	for writes := range 5 {
		w := newWorld(t, 4, 2)
		publisher, owner, blocks := w.members[0], w.members[1], w.blocks(100)
		disk := &failing{owner.store, writes}
		owner.store = disk
		owner.restart()
		if failed := publisher.provide(blocks, false); (failed > 0) != (writes == 0) {
			t.Errorf("with room for %d writes, %d blocks fail", writes, failed)
		}
		w.check(publisher.publisher.Withdraw(blocks[:10]))
		for range 60 {
			publisher.work()
			w.now = w.now.Add(time.Second)
		}
		disk.writes = 1000
		publisher.pass(2 * time.Minute)
		publisher.want(true, "kept", blocks[10:]...)
		publisher.want(false, "withdrawn", blocks[:10]...)
		if held, _ := owner.index.Size(); held != 90 {
			t.Errorf("with room for %d writes, it counts %d blocks in the end", writes, held)
		}
	}
}
