package schedule

import (
	"cmp"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
)

const (
	// A Bitswap server drops a peer's wants beyond 1,024. Probes leave room for a full window,
	// and those that it has said no to stay only while few stand.
	maxProbes   = 1000 - maxWindow
	maxStanding = maxProbes / 2

	// A block counts as withheld once it is overdue by withheldAfter.
	withheldAfter = 2 * time.Second
	// An ask that is overdue by requestTimeout may have been lost, and is given up so that it
	// can be made again. That doubles while a peer sends nothing, as its link may be slow.
	requestTimeout = 5 * time.Second
	maxExpiries    = 4
	// A peer that has said no is asked again after lackTimeout.
	lackTimeout = 30 * time.Second

	// maxTests is how many requests a peer is left with after others have met them.
	maxTests = 2
	// A peer is charged with maxOwing asks at a time. Those are not cancelled for lateLimit, so
	// that one which is only slow can clear itself.
	maxOwing  = 2
	lateLimit = time.Minute
)

type state int

const (
	unasked state = iota
	probed
	claims
	lacks
	requested
)

// An ask is what has passed between the node and one peer about one block.
type ask struct {
	of  *account
	cid cid.Cid
	// want is nil for a test: a request that stands after the block has come from another
	// peer, to show whether this one was slow or lying.
	want  *want
	state state
	// since is when the state began, and due when the answer should be there.
	since, due time.Time
	// firstAsked is when the block itself was first requested.
	firstAsked time.Time
	// idle says that the peer owed nothing else at that time.
	idle bool
	// filed says that it stands in the peer's list of our wants.
	filed bool
	// A peer claims a block by announcing it, or by saying HAVE.
	announced, saidHave bool
	// failed says that the peer has let it expire, or has taken its claim back.
	failed bool
	// charged is the state in which it was counted as withheld, or unasked.
	charged state
}

// askOf returns the ask for a want at a peer, which it opens if need be.
func (s *Scheduler) askOf(w *want, of *account) *ask {
	a := of.asks[w.cid]
	if a == nil {
		a = &ask{of: of, cid: w.cid}
		if len(of.asks) == 0 && !slices.Contains(s.engaged, of) {
			s.engaged = append(s.engaged, of)
		}
		of.asks[w.cid] = a
	}
	if a.want == nil && a.state == requested { // a test, for a block that is wanted again
		w.requests = append(w.requests, a)
	}
	a.want = w
	w.asks[of] = a
	return a
}

func (a *ask) claimed() bool { return a != nil && (a.announced || a.saidHave) }

func (w *want) stateAt(of *account) state {
	if a := w.asks[of]; a != nil {
		return a.state
	}
	return unasked
}

// move changes an ask's state, and keeps the lists of requests.
func (s *Scheduler) move(a *ask, to state) {
	isThis := func(other *ask) bool { return other == a }
	if a.state == requested {
		a.of.requests = slices.DeleteFunc(a.of.requests, isThis)
		if a.want != nil {
			a.want.requests = slices.DeleteFunc(a.want.requests, isThis)
		}
	}
	a.state = to
	a.since = s.now
	a.idle = len(a.of.requests) == 0
	a.due = s.now.Add(a.of.expected())
	if to == requested {
		a.of.requests = append(a.of.requests, a)
		a.want.requests = append(a.want.requests, a)
	}
}

func (a *ask) setFiled(filed bool) {
	if filed && !a.filed {
		a.of.filed++
	} else if a.filed && !filed {
		a.of.filed--
	}
	a.filed = filed
}

func (s *Scheduler) request(r *Reader, w *want, of *account) {
	a := s.askOf(w, of)
	s.takeTurn(r)
	of.lastAsked = s.now
	a.firstAsked = cmp.Or(a.firstAsked, s.now)
	s.move(a, requested)
	a.setFiled(true)
	s.send(a, Request)
}

// probe reports false if the peer has no room for it now.
func (s *Scheduler) probe(w *want, of *account) bool {
	if w.stateAt(of) != unasked {
		return true
	}
	if of.filed >= maxProbes || s.now.Before(of.restUntil) {
		return false
	}
	if a := s.askOf(w, of); a.state == unasked {
		s.move(a, probed)
		a.setFiled(true)
		s.send(a, Probe)
	}
	return true
}

// cancel takes an ask off the peer's list.
func (s *Scheduler) cancel(a *ask) {
	if a.filed {
		a.setFiled(false)
		s.send(a, Cancel)
	}
}

// withholding reports whether the peer has long been silent about a block that it should have.
func (s *Scheduler) withholding(a *ask) bool {
	owes := a.state == requested || a.state == probed && a.announced
	return owes && a.of.connected && s.now.Sub(a.due) >= withheldAfter
}

// charge counts a block as withheld, until the answer comes after all.
func (s *Scheduler) charge(a *ask) {
	a.of.fault(s.now)
	a.failed = true
	// An honest peer has sent its oldest requests already, so leaving those costs no duplicate.
	oldest := slices.Index(a.of.requests, a) < maxOwing
	if a.charged == unasked && a.of.owing < maxOwing && oldest {
		a.charged = a.state
		a.of.owing++
		a.of.withheld++
		s.effects.Withheld++
	}
}

// discharge takes a charge back.
func (a *ask) discharge() {
	if a.charged != unasked {
		a.charged = unasked
		a.of.owing--
		a.of.withheld--
	}
}

// giveUp stops waiting for an answer. The peer can then be asked again.
func (s *Scheduler) giveUp(a *ask) {
	if s.withholding(a) {
		s.charge(a)
	}
	if a.charged == unasked || a.state == lacks {
		s.cancel(a)
	}
	s.move(a, unasked)
	if a.filed {
		s.reached(s.now.Add(lateLimit))
	} else if a.want == nil {
		s.forget(a)
	}
}

// withdraw gives up an ask whose want has ended.
func (s *Scheduler) withdraw(a *ask) {
	s.giveUp(a)
	if a.want != nil {
		delete(a.want.asks, a.of)
		a.want = nil
		if !a.filed {
			s.forget(a)
		}
	}
}

// forget drops an ask that has no want. A charge for it is then final.
func (s *Scheduler) forget(a *ask) {
	s.cancel(a)
	if a.charged != unasked {
		a.of.owing--
	}
	delete(a.of.asks, a.cid)
}

// outrun deals with a request for a block that another peer has sent. It is cancelled early,
// since an honest peer would send a duplicate, unless it can show whether this one is honest.
func (s *Scheduler) outrun(a *ask) {
	late := s.now.Sub(a.due) > slack
	if late {
		a.of.fault(s.now)
	}
	if (late || !a.of.proven()) && a.of.tests() < maxTests {
		delete(a.want.asks, a.of)
		a.want = nil
	}
}

func (a *account) tests() (n int) {
	for _, request := range a.requests {
		if request.want == nil {
			n++
		}
	}
	return n
}

// crowdedOut reports whether an overdue block may be waiting behind others on our own link.
func (s *Scheduler) crowdedOut(a *ask) bool {
	passedOver := a.of.lastBlock.After(a.due)
	return !passedOver && !s.reached(s.lastBlock.Add(requestTimeout)) && !s.reached(a.due.Add(lateLimit))
}

// expireAsks gives up those that have stood for too long.
func (s *Scheduler) expireAsks() {
	s.engaged = slices.DeleteFunc(s.engaged, func(of *account) bool {
		timeout, expired := requestTimeout<<of.expiries, false
		for _, a := range slices.Clone(of.requests) {
			if s.reached(a.due.Add(timeout)) && !s.crowdedOut(a) {
				s.giveUp(a)
				expired = true
			}
		}
		for _, a := range of.asks {
			switch {
			case a.state == unasked && a.want == nil && s.reached(a.since.Add(lateLimit)):
				s.forget(a)
			case a.state == lacks && s.reached(a.since.Add(lackTimeout)):
				s.giveUp(a)
			case a.state == probed && s.reached(a.due.Add(requestTimeout)):
				s.giveUp(a)
			}
		}
		if expired {
			of.expiries = min(of.expiries+1, maxExpiries)
		}
		return len(of.asks) == 0
	})
}
