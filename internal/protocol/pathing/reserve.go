package pathing

import (
	"errors"
	"sync"
)

var errResting = errors.New("no guard is at hand")

// A Reserve stands for one circuit that is built before anyone wants it. Its loss is held
// back until somebody does.
//
// Were it counted at once, an idle node's guard would lose circuits and carry none, and
// attackers further on could have it dropped. Were it never counted, a guard could lose all
// but its accomplices'. This way each read stakes one circuit, as if it had built it itself.
//
// The zero value is ready, and it is safe for concurrent use.
type Reserve struct {
	mu      sync.Mutex
	claimed bool
	loss    func()
}

// Claim notes that the circuit is wanted, whatever has become of it.
func (r *Reserve) Claim() {
	r.mu.Lock()
	loss := r.loss
	r.claimed, r.loss = true, nil
	r.mu.Unlock()
	if loss != nil {
		loss()
	}
}

// holds reports whether it keeps a loss for later. A nil reserve never does.
func (r *Reserve) holds(loss func()) bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.claimed {
		r.loss = loss
	}
	return !r.claimed
}

// enterAhead is [Chooser.enter] for a reserve. That is no reason to take another guard, so
// it asks only one.
func (c *Chooser) enterAhead(p Path, plan Plan) (hop, error) {
	if g, ok := c.untried(nil, false); ok {
		return c.ask(p, g)
	} else if len(c.Memory().Guards) > 0 {
		return hop{}, errResting
	}
	return c.enter(p, plan)
}
