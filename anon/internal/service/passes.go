package service

import (
	"maps"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/protocol/token"
)

// passKept is how long one pass serves a visit. Whoever sees it twice can link the two.
const passKept = time.Hour

// passes are those that are in use. There are only as many as a node is given.
type passes struct {
	mu    sync.Mutex // comes before the state's
	inUse map[visit]heldPass
}

type heldPass struct {
	token.Token
	since time.Time
}

// forVisit reports false if the day's passes have all gone to other visits.
func (p *passes) forVisit(v *view.View, of visit) (token.Token, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.inUse, func(_ visit, held heldPass) bool {
		return time.Since(held.since) > passKept || !token.Pass.Current(held.Term, v.Now())
	})
	held, ok := p.inUse[of]
	if !ok {
		v.State.UpdateOrLog(func(saved *state.Saved) { held.Token, ok = saved.Take(token.Pass, token.Pass.TermAt(v.Now())) })
		if p.inUse == nil {
			p.inUse = map[visit]heldPass{}
		}
		held.since = time.Now()
		if ok {
			p.inUse[of] = held
		}
	}
	return held.Token, ok
}
