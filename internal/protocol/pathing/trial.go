package pathing

import (
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	// A relay's account stays level if it loses two circuits in five. With a fifth of the
	// members attacking, an honest guard loses up to 36%: those whose middle or last
	// relay is theirs. The limit is far enough off for that not to reach it by chance,
	// and is also the most credit that a relay can save up.
	penalty  = 3
	credit   = 2
	maxScore = 60
	// maxRun drops a relay that loses all circuits sooner than its account would.
	maxRun = 12

	// maxLapses is how often a guard's rest is doubled, which makes it 17 hours.
	maxLapses = 10

	// Probation is how long after a circuit is put to use its loss still undoes its
	// success. A guard could otherwise let only the first bytes through.
	Probation = time.Minute
)

// An Account is how a guard or vanguard has done.
type Account struct {
	Score int `json:",omitempty"`
	// Run counts the circuits that it has lost since it last carried one.
	Run int `json:",omitempty"`
}

// Affords reports whether the relay would be kept after one more loss.
func (a Account) Affords() bool { return a.Score+penalty < maxScore && a.Run+1 < maxRun }

// lose reports whether the relay is to be dropped.
func (a *Account) lose() bool {
	dropped := !a.Affords()
	a.Score, a.Run = a.Score+penalty, a.Run+1
	return dropped
}

// carry returns what undoes it.
func (a *Account) carry() (undo Account) {
	undo = Account{min(credit, a.Score+maxScore), a.Run}
	a.Score, a.Run = a.Score-undo.Score, 0
	return undo
}

// A Trial is what one circuit shows of its guard or, if it has one, its vanguard. Being
// built shows nothing: a circuit succeeds when it carries data. A Trial is safe for
// concurrent use.
type Trial struct {
	c        *Chooser
	guard    cert.Key
	vanguard cert.Key
	seat     int
	reserve  *Reserve

	// These are under c.mu.
	closed   bool // to further verdicts
	carried  bool
	undo     Account
	lastUsed time.Time
}

// Use notes that something new is asked of the circuit.
func (t *Trial) Use() {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	t.lastUsed = t.c.now()
}

// Carried notes that the last relay's data has come through.
func (t *Trial) Carried() {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	if t.closed || t.carried {
		return
	}
	t.carried = true
	if g := t.c.guard(t.guard); g != nil {
		t.undo, g.lapses = g.carry(), max(0, g.lapses-1)
	}
	if v := t.accused(); t.vanguard != "" && v != nil {
		t.undo = v.carry()
	}
}

// accused needs c.mu held, and returns nil for a relay that has been dropped.
func (t *Trial) accused() *Account {
	if t.vanguard != "" {
		if v := t.c.vanguard(t.seat, t.vanguard); v != nil {
			return &v.Account
		}
	} else if g := t.c.guard(t.guard); g != nil {
		return &g.Account
	}
	return nil
}

// Open reports whether the circuit's loss would count now.
func (t *Trial) Open() bool {
	t.c.mu.Lock()
	defer t.c.mu.Unlock()
	return t.open()
}

func (t *Trial) open() bool {
	return !t.closed && (!t.carried || t.c.now().Sub(t.lastUsed) < Probation)
}

// Lost notes that the circuit has broken or fallen silent, and whether the guard itself
// still answers. If not, the fault may be our own link's. The guard then rests, longer
// each time, so that it gains nothing by that either: the next circuits go through another.
func (t *Trial) Lost(guardAnswers bool) {
	if t.reserve.holds(func() { t.Lost(guardAnswers) }) {
		return
	}
	c := t.c
	c.mu.Lock()
	defer c.mu.Unlock()
	counts, g, account := t.open(), c.guard(t.guard), t.accused()
	t.closed = true
	if !counts || account == nil {
		return
	}
	account.Score, account.Run = account.Score+t.undo.Score, account.Run+t.undo.Run
	if !guardAnswers {
		if g != nil && !c.now().Before(g.resting) {
			g.resting, g.lapses = c.now().Add(rest<<g.lapses), min(maxLapses, g.lapses+1)
		}
		return
	}
	dropped := account.lose()
	if dropped && t.vanguard != "" {
		c.unseat(c.vanguard(t.seat, t.vanguard))
		dropped = false
		for i := 0; i < passedOn && g != nil && !dropped; i++ {
			dropped = g.lose()
		}
	}
	if dropped {
		c.drop(*g)
		clear(c.memory.Vanguards) // it could have refused all but its accomplices
	}
}
