package core_test

import (
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

func TestAFlappingNeighbourCostsLittle(t *testing.T) {
	for name, away := range map[string]int{"at once": 1, "once it has been evicted": 19} {
		t.Run(name, func(t *testing.T) {
			n := joined(t, 60, 3, 0)
			flapper := n.Members[0]
			others := slices.DeleteFunc(n.Live(), func(m *sim.Member) bool { return !lists(n, flapper, m) })
			n.Crash(flapper)
			fullAsks, changes, table := 0, 0, n.Table(others[0])
			n.OnSend = func(from, _ *sim.Member, msg core.Message) {
				if ask, ok := msg.(*core.Ask); ok && ask.Full && from != flapper {
					fullAsks++
				}
			}
			for second := range 600 {
				for _, m := range others {
					switch second % (away + 1) {
					case 0:
						n.Inject(flapper, m, &core.Ask{Nonce: 1, Digest: 1})
					case 1:
						n.Inject(flapper, m, &core.Bye{})
					}
				}
				if n.Run(time.Second); n.Table(others[0]) != table {
					changes, table = changes+1, n.Table(others[0])
				}
			}
			t.Logf("in ten minutes, a neighbour's table changes %d times, and all send %d full asks", changes, fullAsks)
			if changes > 22 || fullAsks > 23_000 {
				t.Fail()
			}
		})
	}
}

func TestAMemberThatRestartsOftenComesStraightBack(t *testing.T) {
	for down, restarts := range map[time.Duration]int{time.Second: 10, 20 * time.Second: 5} {
		n := joined(t, 40, 3, 0)
		m := n.Members[0]
		for range restarts {
			neighbours := n.Table(m).Neighbours()
			n.Leave(m)
			n.Run(down)
			n.JoinFrom(m, neighbours)
			settle(t, n, 2*time.Second)
		}
		n.Leave(m)
		settle(t, n, 20*time.Second)
	}
}

func TestRepeatedFullAsksDrawFewMembers(t *testing.T) {
	n := joined(t, 60, 6, 0)
	victim, asker, told := n.Members[0], newClient(n), 0
	n.OnSend = func(_, to *sim.Member, msg core.Message) {
		if tell, ok := msg.(*core.Tell); ok && to == asker {
			if told += len(tell.Members); len(tell.Members) == 0 && tell.Digest != 0 {
				t.Fatal("a refusal passes for a whole answer")
			}
		}
	}
	for range 6000 {
		n.Inject(asker, victim, &core.Ask{Nonce: 1, Full: true})
		n.Run(10 * time.Millisecond)
	}
	if t.Logf("%d members were told in a minute", told); told == 0 || told > 5500 {
		t.Fail()
	}
	n.Join(n.Certify(""))
	settle(t, n, 5*time.Second)
}
