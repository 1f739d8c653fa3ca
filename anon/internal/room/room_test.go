package room_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/room"
)

func TestWhoYields(t *testing.T) {
	for _, c := range []struct {
		what, seated string // one letter for each seat's owner, oldest first
		floor        int
		idle         bool
		newcomer     rune
		loser        int // the seat, or -1
	}{
		{"the owner with the most, its oldest", "baaa", 0, false, 'c', 1},
		{"nobody, to the owner with the most", "baaa", 0, false, 'a', -1},
		{"nobody who has only one in use", "abcd", 0, false, 'e', -1},
		{"nobody who would then have fewer", "aabc", 0, false, 'b', -1},
		{"nobody within the floor", "aaab", 4, false, 'b', -1},
		{"even those, to one who has none", "aaab", 4, false, 'c', 0},
		{"an idle seat, to a stranger", "abcd", 4, true, 'e', 0},
		{"an owner's own idle seat, and not a smaller owner's", "baaa", 0, true, 'a', 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			r, loser := &room.Room[rune]{Size: len(c.seated), Patience: time.Minute, Floor: c.floor}, -1
			for i, owner := range c.seated {
				r.Enter(owner, func() { loser = i })
				time.Sleep(time.Second)
			}
			if c.idle {
				time.Sleep(time.Minute)
			}
			if seat := r.Enter(c.newcomer, func() {}); loser != c.loser || (seat == nil) != (loser < 0) || r.Len() != len(c.seated) {
				t.Errorf("%s: seat %d was taken, and there are %d", c.what, loser, r.Len())
			}
		})
	}
}

func TestWaitersTakeTurnsByOwner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, served := &room.Room[rune]{Size: 1, Patience: time.Minute}, make(chan rune, 10)
		r.Enter('x', func() {})
		gone, cancel := context.WithCancel(t.Context())
		for _, owner := range "zaaabbc" {
			ctx := t.Context()
			if owner == 'z' {
				ctx = gone
			}
			go func() {
				if seat := r.Wait(ctx, owner, func() {}); seat != nil {
					served <- owner
					seat.Leave()
				}
			}()
			time.Sleep(time.Second)
		}
		cancel()
		began, order := time.Now(), ""
		for range 6 {
			order += string(<-served)
		}
		if took := time.Since(began); order != "abcaba" || took != 53*time.Second {
			t.Errorf("served %s, after %v", order, took)
		}
	})
}
