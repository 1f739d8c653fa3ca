package blocks

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
)

// This file decides how many relays are asked for a block. Each learns the CID, and is a draw for
// a guard that waits for an accomplice. So one is asked at a time, and only the relays' own word
// that they have searched in vain makes it more: no delay on the way can.

const (
	// maxTries is how many relays may fail to bring a block. If they all search in vain, one does
	// so twice, and then two, four and eight do at once, which makes five searches in a row.
	maxTries = 15
	// gather is how long the wants of one batch have to come together, before they are sent on.
	gather = 10 * time.Millisecond
)

// A want is a block that a session's callers wait for. The session's lock guards it.
type want struct {
	cid     cid.Cid
	number  int // in the order in which they were wanted
	callers []chan<- result
	asked   map[*pipe]reply
	// tries counts the relays that have been asked, and more those that are yet to be.
	tries, more int
	// searched is whether any relay has searched in vain.
	searched bool
}

// A reply is what has come of asking one relay.
type reply int

const (
	awaited reply = iota
	denied
	lost // with its pipe
)

func (w *want) isAwaited() bool {
	for _, r := range w.asked {
		if r == awaited {
			return true
		}
	}
	return false
}

// askMore has the next plan ask so many further relays. It needs s.mu held.
func (s *session) askMore(w *want, relays int) {
	if w.more == 0 {
		s.due = append(s.due, w)
	}
	w.more += relays
}

// finish needs s.mu held.
func (s *session) finish(w *want, r result) {
	for _, caller := range w.callers {
		caller <- r
	}
	w.callers = nil
	delete(s.wants, w.cid)
}

// plan gives the wants that are due to the open pipes, and has a circuit drawn if those are
// too few. It needs s.mu held.
func (s *session) plan() {
	s.due = slices.DeleteFunc(s.due, s.place)
	for _, p := range s.pipes {
		p.flush()
	}
	if len(s.due) > 0 && !s.drawing {
		s.drawing = true
		go s.draw()
	}
}

// planSoon needs s.mu held.
func (s *session) planSoon() {
	if s.planned {
		return
	}
	s.planned = true
	time.AfterFunc(gather, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.planned = false
		s.plan()
	})
}

// place reports whether a want needs no further pipe. It needs s.mu held.
func (s *session) place(w *want) bool {
	if s.wants[w.cid] != w {
		return true
	}
	for _, p := range s.pipes {
		if _, asked := w.asked[p]; !asked && w.more > 0 && w.tries < maxTries {
			p.ask(w.cid)
			w.asked[p] = awaited
			w.more--
			w.tries++
		}
	}
	if w.tries >= maxTries {
		w.more = 0
		if !w.isAwaited() {
			const why = "through %d circuits: %w: no relay found it in time, or it is over %d MiB"
			s.finish(w, result{err: fmt.Errorf(why, len(w.asked), ipld.ErrNotFound{Cid: w.cid}, maxBlock>>20)})
		}
	}
	return w.more == 0
}

// heard takes a relay's answer, and reports whether it has brought a block that was wanted.
func (s *session) heard(p *pipe, a answer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.wants[a.cid]
	if w == nil {
		return false
	}
	if a.block == nil {
		s.missed(w, p, a.took)
		return false
	}
	if s.first == nil || w.number < s.first.number {
		s.first = w
	}
	s.finish(w, result{block: a.block})
	for other, r := range w.asked {
		if r == denied && other != p {
			s.dismiss(other)
		}
	}
	return true
}

// missed takes a relay's word that a block is missing. It needs s.mu held.
func (s *session) missed(w *want, p *pipe, took time.Duration) {
	r, asked := w.asked[p]
	if !asked {
		return
	}
	defer s.planSoon()
	more := 1
	if took >= searchTimeout {
		// Its provider may only be slow, and the block on its way.
		p.ask(w.cid)
		if !w.searched {
			w.searched = true
			return
		}
		more = 2
	}
	if r == awaited {
		w.asked[p] = denied
		s.askMore(w, more)
	}
}

// replace asks others for what a pipe still owed. If it has brought blocks, the read is getting
// on, and the try does not count. It needs s.mu held.
func (s *session) replace(p *pipe, fruitful bool) {
	var orphans []*want
	for _, w := range s.wants {
		if r, asked := w.asked[p]; asked && r == awaited {
			orphans = append(orphans, w)
		}
	}
	slices.SortFunc(orphans, func(a, b *want) int { return cmp.Compare(a.number, b.number) })
	for _, w := range orphans {
		w.asked[p] = lost
		if fruitful {
			delete(w.asked, p)
			w.tries--
		}
		s.askMore(w, 1)
	}
	s.plan()
}
