package e2e

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is what one authority would do, for porcupine to hold the servers' history against.

// uses is how many of a round's peers its invitation admits.
const uses = 3

type verb string

const (
	joins     verb = "join"
	renews    verb = "renew"
	revokes   verb = "revoke"
	registers verb = "register"
	// ends follows all that has an outcome. A call without one that has no effect comes after it,
	// or the checker would try each such call at every point.
	ends verb = "end"
)

// A request touches one round's invitation and peers, or its name, and so those are checked apart.
type request struct {
	round int
	verb  verb
	// who is a peer, or for a name its owner.
	who peer.ID
}

// An outcome is a member's slot, or one of these.
type outcome string

const (
	unknown  outcome = "unknown" // it may take effect at any later time, or never
	done     outcome = "done"
	usedUp   outcome = "used up"
	revoked  outcome = "revoked"
	stranger outcome = "stranger"
	taken    outcome = "taken"
)

func slot(key cert.Key, generation uint64) outcome {
	return outcome(fmt.Sprintf("slot %s of generation %d", key, generation))
}

// heir returns the next generation of an outcome that is a slot.
func (o outcome) heir() (next outcome, isSlot bool) {
	var key string
	var generation uint64
	_, err := fmt.Sscanf(string(o), "slot %s of generation %d", &key, &generation)
	return outcome(fmt.Sprintf("slot %s of generation %d", key, generation+1)), err == nil
}

type ledger struct {
	// peers has each one's slot, or unknown if nobody has been told it yet, or revoked.
	peers map[peer.ID]outcome
	owner peer.ID
	ended bool
}

func (l ledger) equal(other ledger) bool {
	return l.owner == other.owner && l.ended == other.ended && maps.Equal(l.peers, other.peers)
}

func (l ledger) step(r request, got outcome) (bool, ledger) {
	before := l
	if l.ended = r.verb == ends || l.ended; l.ended {
		return true, l
	}
	l.peers = maps.Clone(l.peers)
	want, known := l.peers[r.who]
	switch {
	case r.verb == registers && (l.owner == "" || l.owner == r.who):
		l.owner, want = r.who, done
	case r.verb == registers:
		want = taken
	case r.verb == revokes && known:
		l.peers[r.who], want = revoked, done
	case r.verb == joins && !known && len(l.peers) == uses:
		want = usedUp
	case r.verb != joins && !known:
		want = stranger
	case !known || want == unknown:
		if slices.Contains([]outcome{done, usedUp, revoked, stranger, taken}, got) {
			return false, l
		}
		l.peers[r.who], want = got, got
	}
	return got == unknown && !l.equal(before) || got != unknown && got == want, l
}

var oneAuthority = porcupine.Model{
	Init:  func() any { return ledger{peers: map[peer.ID]outcome{}} },
	Step:  func(state, in, out any) (bool, any) { return state.(ledger).step(in.(request), out.(outcome)) },
	Equal: func(a, b any) bool { return a.(ledger).equal(b.(ledger)) },
}

func apart(ops []porcupine.Operation) [][]porcupine.Operation {
	parts := map[request][]porcupine.Operation{}
	for _, op := range ops {
		part := request{round: op.Input.(request).round}
		if op.Input.(request).verb == registers {
			part.verb = registers
		}
		if parts[part] == nil {
			parts[part] = []porcupine.Operation{{Input: request{verb: ends}, Output: done, Call: math.MaxInt64 - 2, Return: math.MaxInt64 - 1}}
		}
		parts[part] = append(parts[part], op)
	}
	return slices.Collect(maps.Values(parts))
}

// A history is safe for concurrent use.
type history struct {
	began time.Time

	mu       sync.Mutex
	ops      []porcupine.Operation
	outcomes map[outcome]int
}

func (h *history) record(r request, do func() outcome) outcome {
	op := porcupine.Operation{Input: r, Call: int64(time.Since(h.began))}
	got := do()
	op.Output, op.Return = got, int64(time.Since(h.began))
	h.mu.Lock()
	defer h.mu.Unlock()
	if got == unknown {
		op.Return = math.MaxInt64
	} else if r.verb == joins && got == revoked {
		// Join asks another server if one hangs up, and the first may have admitted the peer.
		h.ops = append(h.ops, porcupine.Operation{Input: r, Output: unknown, Call: op.Call, Return: math.MaxInt64})
	}
	h.ops, h.outcomes[got] = append(h.ops, op), h.outcomes[got]+1
	return got
}

func (h *history) count(of outcome) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.outcomes[of]
}

// flaw says what one authority would not have done, if anything.
func flaw(ops []porcupine.Operation) string {
	holders, mayBeRevoked := map[outcome]peer.ID{}, map[peer.ID]bool{}
	for _, op := range ops {
		got, r := op.Output.(outcome), op.Input.(request)
		mayBeRevoked[r.who] = mayBeRevoked[r.who] || r.verb == revokes
		if _, isSlot := got.heir(); isSlot {
			if other, ok := holders[got]; ok && other != r.who {
				return fmt.Sprintf("%s has gone to %s and to %s", got, other, r.who)
			}
			holders[got] = r.who
		}
	}
	for held, who := range holders {
		if next, _ := held.heir(); holders[next] != "" && !mayBeRevoked[who] {
			return fmt.Sprintf("%s has an heir, although its holder %s is still a member", held, who)
		}
	}
	for _, round := range apart(ops) {
		if verdict := porcupine.CheckOperationsTimeout(oneAuthority, round, rig.Patience); verdict != porcupine.Ok {
			text := string(verdict)
			for _, op := range round {
				r := op.Input.(request)
				text += fmt.Sprintf("\n%v to %v: %s %s: %s", time.Duration(op.Call), time.Duration(op.Return), r.verb, r.who, op.Output)
			}
			return text
		}
	}
	return ""
}

func TestTheCheckerFindsWhatServersMustNotDo(t *testing.T) {
	type said struct {
		verb verb
		who  peer.ID
		got  outcome
	}
	at := func(i uint64) outcome { return slot(cert.SlotKey(i), 0) }
	for name, steps := range map[string][]said{
		"":                  {{joins, "a", unknown}, {renews, "a", stranger}, {renews, "a", at(1)}, {revokes, "a", done}, {joins, "a", revoked}},
		"a slot twice":      {{joins, "a", at(1)}, {joins, "b", at(1)}},
		"an early heir":     {{joins, "a", at(1)}, {joins, "b", slot(cert.SlotKey(1), 1)}},
		"a name twice":      {{registers, "a", done}, {registers, "b", done}},
		"a use twice":       {{joins, "a", at(1)}, {joins, "b", at(2)}, {joins, "c", at(3)}, {joins, "d", at(4)}},
		"a lost use":        {{joins, "a", at(1)}, {joins, "b", usedUp}},
		"a lost join":       {{joins, "a", at(1)}, {renews, "a", stranger}},
		"a lost revocation": {{joins, "a", at(1)}, {revokes, "a", done}, {renews, "a", at(1)}},
	} {
		h := &history{began: time.Now(), outcomes: map[outcome]int{}}
		for _, s := range steps {
			h.record(request{verb: s.verb, who: s.who}, func() outcome { return s.got })
		}
		rig.Equal(t, "it finds "+name, flaw(h.ops) != "", name != "")
	}
}
