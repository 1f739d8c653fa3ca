package schedule

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

// Peers answer, hang up and contradict themselves at random, while readers come and go.
func TestRandomPeersLeaveTheBooksRight(t *testing.T) {
	for run := range uint64(150) {
		w, random := newWorld(t), rand.New(rand.NewPCG(run, *seed))
		h := w.honest(ms)
		h.inAudience = run%2 == 0
		w.liars(6, func(_ *world, s *server) {
			s.has = func(cid.Cid) bool { return random.IntN(3) > 0 }
			s.sends = func(cid.Cid) bool { return random.IntN(3) == 0 }
		})
		var readings []*reading
		for range 300 {
			s, name := w.order[1+random.IntN(6)], fmt.Sprint("file ", random.IntN(3), " ")
			c := block(name, random.IntN(10))
			switch random.IntN(8) {
			case 0:
				readings = append(readings, w.begin(w.Open(random.IntN(3) == 0), name, 10, random.IntN(5)))
			case 1:
				w.Have(w.now, s.id, c)
			case 2:
				w.DontHave(w.now, s.id, c)
			case 3:
				w.Lost(w.now, s.id)
			case 4:
				if len(readings) > 0 {
					w.Close(w.now, readings[len(readings)-1].Reader)
					readings = readings[:len(readings)-1]
				}
			case 5:
				w.wait(time.Duration(random.IntN(100)) * ms)
			default:
				w.wait(time.Duration(random.IntN(3)) * ms)
			}
		}
		w.wait(time.Minute)
		for _, in := range readings {
			if !in.done() {
				t.Fatalf("run %d: a read hangs", run)
			}
		}
		for _, s := range w.order {
			clear(s.filed)
			if got := w.sourceOf(s); got.Withheld < 0 || s == h && got.Withheld > 0 {
				t.Fatalf("run %d: %+v", run, got)
			}
		}
		w.requireIdle()
	}
}
