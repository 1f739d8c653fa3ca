package schedule

import (
	"slices"
	"time"
)

// This file gives a chance to peers that the ranking would pass over. Without that, a peer
// that has once sent a block could set the pace for good. These requests hold no better peer back.

const (
	// maxStrangers is how many providers a reader tries that have only been named, as each is dialled.
	maxStrangers = 32
	// A peer that has been passed over is tried again once in retrialBlocks of a reader's blocks.
	retrialBlocks = 32
	// If a reader has had nothing for challengeAfter, its next block is asked of idle peers too,
	// and of more after each challengePause.
	challengeAfter = 250 * time.Millisecond
	challengePause = 100 * time.Millisecond
)

// try has one idle peer of unknown pace send a new want, once the reader is known to read
// several blocks. That finds more sources, and shows up liars.
func (s *Scheduler) try(l *line, w *want) {
	if l.blocks == 0 || len(w.requests) > 0 {
		return
	}
	var longestIdle *source
	for _, c := range l.open {
		if len(c.requests) > 0 || !w.mayHave(c.account) {
			continue
		}
		if c.rank == untested && !c.tried && (c.answered || l.strangers < maxStrangers) {
			c.tried = true
			if !c.answered {
				l.strangers++
			}
			s.request(l.Reader, w, c.account)
			return
		}
		if c.answered && s.stale(c.account) && (longestIdle == nil || c.lastAsked.Before(longestIdle.lastAsked)) {
			longestIdle = c.source
		}
	}
	if longestIdle != nil && l.blocks >= l.retrial {
		l.retrial = l.blocks + retrialBlocks
		s.request(l.Reader, w, longestIdle.account)
	}
}

// challenge asks idle peers for the block that a reader waits for, however long those with a
// record mean to take. An honest one sends a duplicate, and its pace is then known.
func (s *Scheduler) challenge(l *line, w *want) {
	starved := later(w.since, l.lastBlock)
	due := w.challenge
	if !l.scattered {
		due = later(due, starved.Add(challengeAfter))
	}
	if len(l.proven) == 0 || !s.reached(due) {
		return
	}
	var idle []*account
	for _, c := range l.open {
		promising := !c.proven() || c.rank == doubted && max(c.patience(), s.usual(c.account)) < s.now.Sub(starved)
		if len(c.requests) > 0 || !w.mayHave(c.account) || !promising {
			continue
		}
		if w.asks[c.account].claimed() {
			idle = slices.Insert(idle, 0, c.account)
		} else if c.answered {
			idle = append(idle, c.account)
		}
	}
	if len(idle) == 0 {
		return
	}
	for _, of := range idle[:min(len(idle), widened(w.challenges))] {
		s.request(l.Reader, w, of)
	}
	w.challenges++
	w.challenge = s.now.Add(challengePause)
	s.reached(w.challenge)
}
