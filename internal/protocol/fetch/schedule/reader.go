package schedule

import (
	"cmp"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
)

// maxSources is how many peers a reader remembers.
const maxSources = 2048

// A Reader wants related blocks, so that a peer which has one is asked for the others.
type Reader struct {
	// quiet says that only the providers which its searches name are asked.
	quiet   bool
	closed  bool
	needs   []*Need
	sources []*source
	byPeer  map[*account]*source
	// lastTurn is when it last had a request or a search made, in the scheduler's turns.
	lastTurn uint64
	// blocks counts those that it has had. At retrial it next tries a peer that has been passed over.
	blocks, retrial int
	lastBlock       time.Time
	// strangers counts the providers that it has tried before they have answered.
	strangers int
	// scattered says that its last block came from a peer that had to be found for that one.
	// It then seeks the next ones at once, whatever its other sources claim.
	scattered bool

	// root is the first block that it has read. A provider may announce no other.
	root       cid.Cid
	searchRoot time.Time
	// It looks for more sources now and then, even while it is served.
	look      time.Time
	lookPause time.Duration
}

// A source is a peer that may have a reader's blocks.
type source struct {
	*account
	lot uint64
	// answered says that it has claimed or sent one, and has not only been named by a search.
	answered bool
	// tried says that it has had its trial, and sent that it has sent the reader a block.
	tried, sent bool
}

// A want is a block that the node lacks. It is counted once, and ends with its last need.
type want struct {
	cid   cid.Cid
	since time.Time
	needs []*Need
	asks  map[*account]*ask
	// requests are those of the asks that are for the block itself.
	requests []*ask
	// rounds counts how often peers have been sent requests.
	rounds int
	// challenges counts how often idle peers have been asked as well, and challenge is the next time.
	challenges int
	challenge  time.Time
}

// A Need is one reader's interest in a block.
type Need struct {
	reader *Reader
	// want is nil once the need has ended.
	want *want
	// awaited says that the reader waits for the block, which is not only fetched ahead.
	awaited bool

	// reach is how many sources it may probe at the next time, which is probe.
	reach  int
	probe  time.Time
	search time.Time
}

// Open returns a new reader. A quiet one tells the audience nothing.
func (s *Scheduler) Open(quiet bool) *Reader {
	r := &Reader{quiet: quiet, byPeer: map[*account]*source{}, lookPause: firstLook}
	s.readers = append(s.readers, r)
	return r
}

// Close ends a reader and its needs.
func (s *Scheduler) Close(now time.Time, r *Reader) {
	for _, n := range r.needs {
		s.Drop(now, n)
	}
	for _, from := range r.sources {
		from.readers--
	}
	r.closed, r.needs, r.sources, r.byPeer = true, nil, nil, nil
	s.readers = slices.DeleteFunc(s.readers, func(other *Reader) bool { return other == r })
}

// Want has a block fetched for a reader that is open.
func (s *Scheduler) Want(now time.Time, r *Reader, c cid.Cid, awaited bool) *Need {
	w := s.wants[c]
	if w == nil {
		w = &want{cid: c, since: now, asks: map[*account]*ask{}}
		s.wants[c] = w
	}
	if r.look.IsZero() {
		r.look = now.Add(firstLook)
	}
	n := &Need{reader: r, want: w, awaited: awaited, reach: s.config.FirstProviders, search: now}
	if !r.quiet {
		n.search = now.Add(s.config.SearchDelay)
	}
	r.root = cmp.Or(r.root, c)
	r.needs = append(r.needs, n)
	w.needs = append(w.needs, n)
	return n
}

// Reach notes that a reader has come to a block, which it may have at home or be fetching ahead.
func (s *Scheduler) Reach(r *Reader, c cid.Cid) {
	r.root = cmp.Or(r.root, c)
	if w := s.wants[c]; w != nil {
		for _, n := range w.needs {
			n.awaited = n.awaited || n.reader == r
		}
	}
}

// Drop ends a need, unless it has ended.
func (s *Scheduler) Drop(now time.Time, n *Need) {
	w := n.want
	if w == nil {
		return
	}
	s.now = now
	n.want = nil
	w.needs = slices.DeleteFunc(w.needs, func(other *Need) bool { return other == n })
	if len(w.needs) == 0 {
		s.end(w)
	}
}

// Stored ends the want for a block that the node has got otherwise, and returns the needs
// that it ends. Those of quiet readers go on, or they could tell what the node has stored.
func (s *Scheduler) Stored(now time.Time, c cid.Cid) (ended []*Need) {
	w := s.wants[c]
	if w == nil {
		return nil
	}
	for _, n := range slices.Clone(w.needs) {
		if !n.reader.quiet {
			s.Drop(now, n)
			ended = append(ended, n)
		}
	}
	return ended
}

// end withdraws all that has been asked for a want.
func (s *Scheduler) end(w *want) {
	for _, a := range w.asks {
		s.withdraw(a)
	}
	for _, n := range w.needs {
		n.want = nil
	}
	if search := s.searches[topic{cid: w.cid}]; search != nil {
		search.met = s.now
	}
	delete(s.wants, w.cid)
}

// addSource makes a peer one of a reader's sources.
func (s *Scheduler) addSource(r *Reader, a *account, answered bool) {
	from := r.byPeer[a]
	if from == nil {
		if len(r.sources) == maxSources && !r.dropUntested() {
			return
		}
		from = &source{account: a, lot: s.config.Random.Uint64()}
		a.readers++
		r.sources = append(r.sources, from)
		r.byPeer[a] = from
	}
	from.answered = from.answered || answered
}

// fed notes a block that a peer has sent, which it may have claimed before.
func (r *Reader) fed(now time.Time, by *account, claimed bool) {
	sender := r.byPeer[by]
	r.scattered = r.blocks > 0 && claimed && sender != nil && !sender.sent
	r.blocks++
	r.lastBlock = now
	if sender != nil {
		sender.sent = true
	}
}

// dropUntested forgets the oldest source that has never sent a block, if there is one.
func (r *Reader) dropUntested() bool {
	i := slices.IndexFunc(r.sources, func(from *source) bool { return !from.proven() })
	if i < 0 {
		return false
	}
	r.sources[i].readers--
	delete(r.byPeer, r.sources[i].account)
	r.sources = slices.Delete(r.sources, i, i+1)
	return true
}
