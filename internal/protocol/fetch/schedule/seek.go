package schedule

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// This file finds more peers to ask: by probing, and by searching for providers.

const (
	// A want is stranded if no peer that has sent blocks may have it, or they are overdue by so much.
	strandedAfter = 500 * time.Millisecond
	// Of the blocks that are only fetched ahead, so many of a reader's are sought at once.
	soughtAhead = 16
	// A stranded want is sought again after seekAgain, or soon if not all peers could be probed.
	seekAgain = 2 * time.Second
	seekSoon  = 100 * time.Millisecond
	// A reader that is served looks for better sources after a pause that doubles.
	firstLook = time.Second
	lastLook  = 30 * time.Second
	// A quiet reader that has had no block for quietPatience gives up on its providers.
	quietPatience = 3 * time.Second

	// These bound the searches for blocks that are still wanted, and last all of them.
	searchesPerReader = 8
	searchesInAll     = 32
	maxSearches       = 256
	// A search goes on for linger after its block has come, as it may name more sources,
	// unless it has named plenty. The list of a popular block is long.
	linger = time.Second
	plenty = 64
)

// A Search is for the providers of a block.
type Search struct {
	Cid cid.Cid
	// Quiet says that it is for quiet readers, and must not show which block is wanted.
	Quiet bool

	readers []*Reader
	named   []peer.ID
	// met is when its block came, and needed until when a stranded reader counts on it.
	met, needed time.Time
}

// A topic is what readers can share a search for.
type topic struct {
	cid   cid.Cid
	quiet bool
}

func (search *Search) topic() topic { return topic{search.Cid, search.Quiet} }

// seek looks for more peers for a need, which has that place in its reader's queue.
func (s *Scheduler) seek(l *line, n *Need, place int) {
	if !n.awaited && place >= soughtAhead {
		return
	}
	w := n.want
	if !l.scattered && !s.stranded(l, w) {
		if place == 0 && s.reached(l.look) {
			l.lookPause = min(2*l.lookPause, lastLook)
			l.look = s.now.Add(l.lookPause)
			s.probeAll(l, n)
			if !l.quiet {
				s.search(l, w.cid)
			}
		}
		return
	}
	if s.reached(n.probe) {
		s.probeAll(l, n)
	}
	if s.reached(n.search) && s.maySearch(l, w) && s.search(l, w.cid) {
		n.search = s.now.Add(seekAgain)
	}
	if l.root != w.cid && s.reached(later(l.searchRoot, w.since.Add(strandedAfter))) && s.search(l, l.root) {
		l.searchRoot = s.now.Add(seekAgain)
		needed := 2 * seekAgain
		if l.quiet { // after a short stall, it is to end before it names those that only a liar may have
			needed = seekAgain + strandedAfter
		}
		s.searches[topic{l.root, l.quiet}].needed = s.now.Add(needed)
	}
}

// maySearch keeps a quiet reader with the providers of its first block, while any of them may have
// a later one. Each search shows a range of keys, and a few ranges would spell out the file.
func (s *Scheduler) maySearch(l *line, w *want) bool {
	if !l.quiet || w.cid == l.root || s.reached(later(w.since, l.lastBlock).Add(quietPatience)) {
		return true
	}
	if l.blocks == 0 && s.searches[topic{l.root, true}] != nil {
		return false
	}
	return !slices.ContainsFunc(l.sources, func(from *source) bool {
		return (from.sent || l.blocks == 0) && w.stateAt(from.account) != lacks
	})
}

func (s *Scheduler) stranded(l *line, w *want) bool {
	for _, c := range l.proven {
		a := w.asks[c.account]
		if a != nil && a.state == requested {
			if !s.reached(a.due.Add(strandedAfter)) {
				return false
			}
		} else if w.mayHave(c.account) && !s.behind(c.account, strandedAfter) && (a == nil || !a.failed) {
			return false
		}
	}
	return true
}

// probeAll asks the audience, and as many of the reader's sources as the need has reached.
func (s *Scheduler) probeAll(l *line, n *Need) {
	all := len(l.ranked) <= n.reach
	for _, c := range l.ranked[:min(len(l.ranked), n.reach)] {
		all = s.probe(n.want, c.account) && all
	}
	if !l.quiet && s.config.Audience != nil {
		if s.audience == nil {
			s.audience = s.config.Audience(s.hasSent)
		}
		for _, id := range s.audience {
			of := s.accountOf(id)
			of.connected = true
			all = s.probe(n.want, of) && all
		}
	}
	n.probe = s.now.Add(seekAgain)
	if !all {
		n.probe = s.now.Add(seekSoon)
		n.reach = min(n.reach*widening, maxSources)
	}
	s.reached(n.probe)
}

// search has the providers of a block found for a reader. It reports false if there is no room.
func (s *Scheduler) search(l *line, c cid.Cid) bool {
	search := s.searches[topic{c, l.quiet}]
	if search == nil {
		if l.searching >= searchesPerReader || len(s.searches) >= maxSearches || s.searchesWanted() >= searchesInAll {
			return false
		}
		search = &Search{Cid: c, Quiet: l.quiet}
		s.searches[search.topic()] = search
		s.effects.Start = append(s.effects.Start, search)
		s.takeTurn(l.Reader)
	}
	if !slices.Contains(search.readers, l.Reader) {
		l.searching++
		search.readers = append(search.readers, l.Reader)
		for _, id := range search.named {
			s.name(l.Reader, c, id)
		}
	}
	s.reached(s.now.Add(seekAgain))
	if len(search.named) > 0 {
		s.reached(s.now.Add(time.Microsecond)) // this plan has ranked the reader's sources without them
	}
	return true
}

func (s *Scheduler) searchesWanted() (n int) {
	for t := range s.searches {
		if s.wants[t.cid] != nil {
			n++
		}
	}
	return n
}

// Found notes a provider that a search has named.
func (s *Scheduler) Found(now time.Time, search *Search, id peer.ID) {
	s.now = now
	if s.searches[search.topic()] != search || slices.Contains(search.named, id) {
		return
	}
	if len(search.named) < maxSources {
		search.named = append(search.named, id)
	}
	for _, r := range search.readers {
		s.name(r, search.Cid, id)
	}
}

// name gives a reader a provider of a block.
func (s *Scheduler) name(r *Reader, c cid.Cid, id peer.ID) {
	if r.closed {
		return
	}
	of := s.accountOf(id)
	isNew := r.byPeer[of] == nil
	s.addSource(r, of, false)
	if w := s.wants[c]; w != nil {
		a := s.askOf(w, of)
		a.announced = true
		if a.state == claims {
			s.enlist(a) // a quiet reader has passed over that
		} else if a.state == lacks && s.now.Sub(a.since) >= seekAgain {
			s.giveUp(a) // it may have got the block since
			isNew = true
		}
	}
	if !isNew {
		return
	}
	for _, n := range r.needs {
		if len(r.sources) <= n.reach {
			n.probe = s.now
		} else if soon := s.now.Add(seekSoon); soon.Before(n.probe) {
			n.probe = soon
		}
	}
}

// Ended notes that a search is over.
func (s *Scheduler) Ended(search *Search) {
	if s.searches[search.topic()] == search {
		delete(s.searches, search.topic())
	}
}

// reviewSearches stops those that are of no more use.
func (s *Scheduler) reviewSearches() {
	for t, search := range s.searches {
		search.readers = slices.DeleteFunc(search.readers, func(r *Reader) bool { return r.closed })
		if !s.useful(search) {
			delete(s.searches, t)
			s.effects.Stop = append(s.effects.Stop, search)
		}
	}
}

func (s *Scheduler) useful(search *Search) bool {
	switch {
	case len(search.readers) == 0:
		return false
	case s.wants[search.Cid] != nil, !s.reached(search.needed):
		return true
	case len(search.named) >= plenty, search.Quiet: // each further provider would learn what is read
		return false
	}
	ofRoot := slices.ContainsFunc(search.readers, func(r *Reader) bool { return r.root == search.Cid })
	return ofRoot || !s.reached(search.met.Add(linger))
}
