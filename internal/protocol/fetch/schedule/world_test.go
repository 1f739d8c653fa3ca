package schedule

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

var seed = flag.Uint64("testnet.seed", 1, "the seed of the scheduler's lots")

const (
	ms = time.Millisecond
	// far is the round trip to an honest provider, and near that to a liar.
	far, near = 50 * ms, 2 * ms
	// searchTime is how long routing takes to name providers.
	searchTime = 50 * ms
)

// A world drives a scheduler among modelled peers, one event at a time.
type world struct {
	*testing.T
	*Scheduler
	now     time.Time
	events  []event // the next first
	wake    time.Time
	servers map[peer.ID]*server
	order   []*server
	arrived map[*Need]func()

	// downlink, if not zero, is the time for each block on a link that all servers share.
	downlink     time.Duration
	downlinkFree time.Time

	duplicates, searches, mostSearches int
}

type event struct {
	at time.Time
	do func()
}

// A server answers wants in their order, as boxo's does.
type server struct {
	id                peer.ID
	roundTrip, toSend time.Duration
	// inAudience says that it hears the broadcast, and announces which blocks routing names it for.
	inAudience bool
	announces  func(cid.Cid) bool
	// has says what it claims, and sends what it then really sends. Mute has it say nothing.
	has, sends func(cid.Cid) bool
	mute       bool
	// refuse, if not nil, is what it does in place of sending.
	refuse func(cid.Cid)

	filed, heard    map[cid.Cid]bool
	queue           []cid.Cid
	busy            bool
	sent, mostFiled int
}

func all(cid.Cid) bool  { return true }
func none(cid.Cid) bool { return false }

func newWorld(t *testing.T) *world {
	w := &world{T: t, now: time.Unix(1e9, 0), servers: map[peer.ID]*server{}, arrived: map[*Need]func(){}}
	w.Scheduler = New(Config{SearchDelay: ms, FirstProviders: 10, Random: rand.New(rand.NewPCG(*seed, 0)), Audience: func(func(peer.ID) bool) (ids []peer.ID) {
		for _, s := range w.order {
			if s.inAudience {
				ids = append(ids, s.id)
			}
		}
		return ids
	}})
	return w
}

// honest adds a provider of everything, that takes so long for each block.
func (w *world) honest(toSend time.Duration) *server {
	s := &server{
		id: peer.ID(fmt.Sprint("peer ", len(w.order))), roundTrip: far, toSend: toSend, inAudience: true,
		announces: all, has: all, sends: all, filed: map[cid.Cid]bool{}, heard: map[cid.Cid]bool{},
	}
	w.servers[s.id], w.order = s, append(w.order, s)
	return s
}

// liars adds servers that are nearer than any honest one, and never send unless a ruse says so.
func (w *world) liars(count int, ruse func(*world, *server)) {
	for range count {
		s := w.honest(ms / 10)
		s.roundTrip, s.sends = near, none
		ruse(w, s)
	}
}

func (w *world) after(d time.Duration, do func()) {
	e := event{w.now.Add(d), do}
	i, _ := slices.BinarySearchFunc(w.events, e, func(a, b event) int { return cmp.Or(a.at.Compare(b.at), -1) })
	w.events = slices.Insert(w.events, i, e)
}

// run goes on until done, or for the limit, and returns how long it took.
func (w *world) run(limit time.Duration, done func() bool) time.Duration {
	began := w.now
	for end := w.now.Add(limit); ; {
		w.plan()
		next := end
		if !w.wake.IsZero() && w.wake.Before(next) {
			next = w.wake
		}
		if len(w.events) > 0 && w.events[0].at.Before(next) {
			next = w.events[0].at
		}
		if done() || !w.now.Before(end) {
			return w.now.Sub(began)
		}
		for w.now = next; len(w.events) > 0 && !w.events[0].at.After(next); {
			e := w.events[0]
			w.events = w.events[1:]
			e.do()
		}
	}
}

func (w *world) wait(d time.Duration) { w.run(d, func() bool { return false }) }

func (w *world) plan() {
	effects := w.Plan(w.now)
	if w.wake = effects.Wake; !w.wake.IsZero() && !w.wake.After(w.now) {
		w.Fatal("the scheduler would spin")
	}
	// Cancels come from maps, in any order.
	slices.SortStableFunc(effects.Messages, func(a, b Message) int { return cmp.Compare(a.To, b.To) })
	for _, m := range effects.Messages {
		s := w.servers[m.To]
		w.after(s.roundTrip/2, func() { w.hear(s, m) })
	}
	for _, search := range effects.Start {
		w.searches++
		w.mostSearches = max(w.mostSearches, len(w.Scheduler.searches))
		w.after(searchTime, func() {
			for _, s := range slices.Backward(w.order) { // liars come later, and are named first
				if s.announces(search.Cid) {
					w.Found(w.now, search, s.id)
					w.Connected(s.id)
				}
			}
			w.Ended(search)
		})
	}
}

func (w *world) answer(s *server, tell func(time.Time, peer.ID, cid.Cid), c cid.Cid) {
	w.after(s.roundTrip/2, func() { tell(w.now, s.id, c) })
}

func (w *world) hear(s *server, m Message) {
	c := m.Cid
	s.heard[c], s.filed[c] = true, true
	s.mostFiled = max(s.mostFiled, len(s.filed))
	switch {
	case m.Kind == Cancel:
		delete(s.filed, c)
		s.queue = slices.DeleteFunc(s.queue, c.Equals)
	case s.mute:
	case !s.has(c):
		w.answer(s, w.DontHave, c)
	case m.Kind == Probe:
		delete(s.filed, c)
		w.answer(s, w.Have, c)
	case slices.Contains(s.queue, c):
	case s.sends(c):
		s.queue = append(s.queue, c)
		w.serve(s)
	case s.refuse != nil:
		s.refuse(c)
	}
}

func (w *world) serve(s *server) {
	if s.busy || len(s.queue) == 0 {
		return
	}
	c := s.queue[0]
	s.queue, s.busy = s.queue[1:], true
	s.sent++
	delete(s.filed, c)
	took := s.toSend
	if w.downlink > 0 && c != block("file", 0) { // a root is small
		w.downlinkFree = later(w.downlinkFree, w.now).Add(w.downlink)
		took = w.downlinkFree.Sub(w.now)
	}
	w.after(took, func() {
		s.busy = false
		w.serve(s)
		w.answer(s, w.receive, c)
	})
}

func (w *world) receive(now time.Time, from peer.ID, c cid.Cid) {
	needs := w.Block(now, from, c)
	if len(needs) == 0 {
		w.duplicates++
	}
	for _, t := range needs {
		w.arrived[t]()
		delete(w.arrived, t)
	}
}

func block(file string, i int) cid.Cid {
	hash, _ := multihash.Sum(fmt.Append(nil, file, i), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, hash)
}

// A reading gets a file's root, and then its other blocks in order, with some ahead.
type reading struct {
	*Reader
	read, blocks int
	// longestWait is that for the next block in order.
	longestWait time.Duration
}

func (r *reading) done() bool { return r.read == r.blocks }

func (w *world) begin(r *Reader, file string, blocks, ahead int) *reading {
	in := &reading{Reader: r, blocks: blocks}
	there, asked, last := map[int]bool{}, 0, w.now
	var advance func()
	advance = func() {
		for there[in.read] {
			in.read++
			in.longestWait, last = max(in.longestWait, w.now.Sub(last)), w.now
		}
		for ; asked < blocks && (asked == 0 || in.read > 0 && asked <= in.read+ahead); asked++ {
			i := asked
			w.arrived[w.Want(w.now, r, block(file, i), false)] = func() {
				there[i] = true
				advance()
			}
		}
		if w.Reach(r, block(file, in.read)); in.done() {
			w.Close(w.now, r)
		}
	}
	advance()
	return in
}

// get reads a file to its end, and returns how long that took.
func (w *world) get(file string, blocks, ahead int) time.Duration {
	w.Helper()
	in := w.begin(w.Open(false), file, blocks, ahead)
	took := w.run(10*time.Minute, in.done)
	if !in.done() {
		w.Fatalf("only %d of %d blocks have come", in.read, blocks)
	}
	return took
}

// requireIdle fails if anything is left of wants that have ended.
func (w *world) requireIdle() {
	w.Helper()
	w.wait(5 * time.Minute)
	if len(w.wants)+len(w.engaged)+len(w.readers)+len(w.Scheduler.searches) > 0 || !w.wake.IsZero() {
		w.Errorf("left over: %d wants, %d peers with asks, %d readers", len(w.wants), len(w.engaged), len(w.readers))
	}
	for _, s := range w.order {
		if of := w.accounts[s.id]; len(s.filed) > 0 || of != nil && of.filed+of.owing+of.readers+len(of.requests) != 0 {
			w.Fatalf("%s still has %d of our wants, and the account %+v", string(s.id), len(s.filed), of)
		}
	}
}

func (w *world) sourceOf(s *server) Source {
	for _, source := range w.Sources(w.now) {
		if source.Peer == s.id {
			return source
		}
	}
	return Source{}
}
