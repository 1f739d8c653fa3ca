package schedule

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// This file takes in what peers do. A peer that was not asked is not heard, or it could make
// itself a source, and so learn what else a reader wants.

// answered returns the ask that an answer belongs to, or nil.
func (s *Scheduler) answered(now time.Time, from peer.ID, c cid.Cid) *ask {
	s.now = now
	of := s.accounts[from]
	if of == nil || of.asks[c] == nil {
		return nil
	}
	a := of.asks[c]
	of.connected = true
	of.rest = 0
	if a.charged == probed {
		a.discharge()
	}
	if a.state == probed {
		of.timeAnswer(now.Sub(a.since), a.idle)
	}
	return a
}

// enlist makes a peer that has claimed or sent a block a source of those who want it.
func (s *Scheduler) enlist(a *ask) {
	if a.want == nil {
		return
	}
	for _, n := range a.want.needs {
		// A quiet reader takes none that only the audience has brought.
		if !n.reader.quiet || n.reader.byPeer[a.of] != nil {
			s.addSource(n.reader, a.of, true)
		}
	}
}

// Have notes that a peer claims to have a block.
func (s *Scheduler) Have(now time.Time, from peer.ID, c cid.Cid) {
	a := s.answered(now, from, c)
	if a == nil {
		return
	}
	a.saidHave = true
	s.enlist(a)
	if a.state == requested || a.want == nil && a.charged == requested {
		return
	}
	a.setFiled(false)
	s.move(a, claims)
	if a.want == nil {
		s.forget(a)
	}
}

// DontHave notes that a peer says that it lacks a block.
func (s *Scheduler) DontHave(now time.Time, from peer.ID, c cid.Cid) {
	a := s.answered(now, from, c)
	if a == nil || a.state == lacks {
		return
	}
	if a.state == requested && a.saidHave {
		s.charge(a)
	}
	a.firstAsked = time.Time{}
	s.move(a, lacks)
	if a.want == nil {
		s.withdraw(a)
	} else if a.of.filed > maxStanding {
		s.cancel(a)
	}
}

// Block notes a block whose hash has been checked, and returns the needs that it ends.
func (s *Scheduler) Block(now time.Time, from peer.ID, c cid.Cid) []*Need {
	met := s.answered(now, from, c)
	if met != nil {
		s.deliver(met)
	}
	w := s.wants[c]
	if w == nil {
		return nil
	}
	for _, a := range w.requests {
		s.outrun(a)
	}
	for _, n := range w.needs {
		n.reader.fed(now, s.accounts[from], met.claimed())
	}
	s.end(w)
	return w.needs
}

func (s *Scheduler) deliver(a *ask) {
	if a.state == requested {
		a.of.timeBlock(s.now, a)
	}
	if !a.firstAsked.IsZero() {
		a.of.worst = max(s.now.Sub(a.firstAsked), a.of.worst*3/4)
	}
	s.lastBlock = s.now
	a.discharge()
	a.of.credit()
	s.enlist(a)
	a.setFiled(false)
	s.move(a, unasked)
	s.withdraw(a)
}

// Connected notes that a peer can hear us, so that its silence counts against it.
func (s *Scheduler) Connected(id peer.ID) {
	if of := s.accounts[id]; of != nil {
		of.connected = true
	}
}

// Lost notes that a peer has hung up or cannot be reached, and so knows none of our wants.
// Its account stays, for when it is back.
func (s *Scheduler) Lost(now time.Time, id peer.ID) {
	s.now = now
	of := s.accounts[id]
	if of == nil {
		return
	}
	if slices.ContainsFunc(of.requests, func(a *ask) bool { return a.saidHave || of.proven() }) {
		of.fault(now)
	}
	for _, a := range of.asks {
		a.firstAsked = time.Time{}
		a.setFiled(false)
		s.giveUp(a)
	}
	of.connected = false
	of.roundTrip = 0 // it may come back by another way
	if !now.Before(of.restUntil) {
		of.rest = min(max(2*of.rest, firstRest), maxRest)
		of.restUntil = now.Add(of.rest)
	}
}
