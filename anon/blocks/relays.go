package blocks

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
)

const (
	// maxFailed is how many relays a session remembers as having failed it.
	maxFailed = 64
	// After slowByChance relays have fallen behind, the fault is likely to be our own link's or the
	// provider's, and each further one has more grace.
	slowByChance = 4
	// maxSeeking is how often a session asks its node for another last relay, before it believes
	// that there is none. The node draws three circuits each time, and those stand for tries.
	maxSeeking   = 3
	triesOfADraw = 3*maxSeeking - 1
)

// relays are the last relays that a session uses, and has used.
type relays struct {
	// pipes are those that are open, oldest first, which is the order of asking.
	pipes  []*pipe
	failed []*anon.Circuit
	// slow counts those that have fallen behind.
	slow    int
	drawing bool
	// first is the earliest want that has been met. A new relay is asked for it too, because the
	// blocks below it may be announced by nobody, and are then found only at its providers.
	first *want
}

// reach returns an error if the session has no pipe, and can get no circuit.
func (s *session) reach(ctx context.Context) error {
	s.mu.Lock()
	open := len(s.pipes) > 0
	s.mu.Unlock()
	if open {
		return nil
	}
	_, err := s.node.Circuit(circuit.WithLabel(ctx, circuit.LabelOf(s.ctx)))
	return err
}

// draw opens one pipe, if a want still needs it by then. A session has one draw at a time.
func (s *session) draw() {
	c, repeated, err := s.seek()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drawing = false
	s.due = slices.DeleteFunc(s.due, s.place)
	if err != nil {
		s.giveUp(err)
	} else if len(s.due) > 0 {
		if repeated {
			s.forgive()
		}
		s.open(c)
	}
	s.plan()
}

// seek returns a circuit to a relay that is not in use and has not failed, or else reports a repeat.
func (s *session) seek() (c *anon.Circuit, repeated bool, err error) {
	s.mu.Lock()
	avoid := slices.Clone(s.failed)
	for _, p := range s.pipes {
		avoid = append(avoid, p.circuit)
	}
	s.mu.Unlock()
	for range maxSeeking {
		err = s.ctx.Err()
		if err == nil {
			c, err = s.node.Circuit(s.ctx, avoid...)
		}
		if err != nil {
			return nil, false, err
		}
		last := (*circuit.Circuit)(c).Last()
		if !slices.ContainsFunc(avoid, func(a *anon.Circuit) bool { return (*circuit.Circuit)(a).Last() == last }) {
			return c, false, nil
		}
	}
	return c, true, nil
}

// giveUp fails the wants that are due, unless a relay may still bring them. It needs s.mu held.
func (s *session) giveUp(err error) {
	for _, w := range s.due {
		w.more = 0
		if !w.isAwaited() {
			s.finish(w, result{err: err})
		}
	}
	s.due = nil
}

// forgive is for a network so small that its relays have all been tried. It needs s.mu held.
func (s *session) forgive() {
	s.failed = nil
	for _, w := range s.due {
		w.tries = min(w.tries+triesOfADraw, maxTries-1)
	}
}

// open needs s.mu held.
func (s *session) open(c *anon.Circuit) {
	p := newPipe(s.ctx, c, time.Duration(max(1, s.slow+2-slowByChance))*grace)
	if s.first != nil {
		p.ask(s.first.cid)
	}
	s.pipes = append(s.pipes, p)
	go func() {
		fruitful := false
		err := p.run(func(a answer) { fruitful = s.heard(p, a) || fruitful })
		// The session may have ended since the relay was found out.
		failed := errors.Is(err, errLie) || !errors.Is(err, errIdle) && s.ctx.Err() == nil
		if failed {
			(*circuit.Circuit)(c).Retire() // or the label's next session would begin with it
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.pipes = slices.DeleteFunc(s.pipes, func(other *pipe) bool { return other == p })
		if failed {
			s.failed = append(s.failed[max(0, len(s.failed)+1-maxFailed):], c)
		}
		if errors.Is(err, errSlow) {
			s.slow++
		}
		s.replace(p, fruitful)
	}()
}

// dismiss ends the pipe of a relay that has denied a block that another has brought. It needs s.mu held.
func (s *session) dismiss(p *pipe) {
	s.pipes = slices.DeleteFunc(s.pipes, func(other *pipe) bool { return other == p })
	p.end(errLie)
}
