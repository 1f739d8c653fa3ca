// Package schedule decides whom a node asks for which block, and when. It has no I/O, clock
// or goroutine: the caller tells it what happens, and carries out what [Scheduler.Plan] returns.
//
// A block is evidence, and a claim to have one is not. So peers are ranked by what they have
// sent, and a request holds others back only for about as long as those would take. Silence,
// a repeated HAVE, wrong bytes and a trickle are then all the same fault: no block yet.
package schedule

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

// An Audience returns the peers that may be asked for a block without a search naming them.
// It may go by which of them have sent blocks before.
type Audience func(hasSent func(peer.ID) bool) []peer.ID

// Config is what a scheduler needs to know of its node.
type Config struct {
	// Audience may be nil.
	Audience Audience
	// SearchDelay is how long the audience has before a search begins.
	SearchDelay time.Duration
	// FirstProviders is how many providers are asked at first, or 0 for all. The rest follow while no block comes.
	FirstProviders int
	// Random breaks ties, so that no peer can choose to be first.
	Random *rand.Rand
}

// A Kind is what a message says about its block.
type Kind int

const (
	// Probe asks whether the peer has it.
	Probe Kind = iota
	// Request asks for the block itself.
	Request
	// Cancel withdraws either.
	Cancel
)

// A Message is one entry of a Bitswap wantlist. A later one replaces an earlier one for its block.
type Message struct {
	To       peer.ID
	Cid      cid.Cid
	Kind     Kind
	Priority int32
}

// Effects are what the caller is to do.
type Effects struct {
	Messages    []Message
	Start, Stop []*Search
	// Withheld counts the blocks that peers have been charged with since the last plan.
	Withheld int
	// Wake is when to plan again if nothing happens before, or zero.
	Wake time.Time
}

// A Scheduler serves all readers of one node. It is not safe for concurrent use.
type Scheduler struct {
	config   Config
	readers  []*Reader
	wants    map[cid.Cid]*want
	accounts map[peer.ID]*account
	searches map[topic]*Search
	// sweepAt is the number of accounts at which some are next forgotten, if that is over maxAccounts.
	sweepAt int
	// engaged are the accounts that have asks.
	engaged []*account
	// lastBlock is when a peer last sent a block that it was asked for.
	lastBlock time.Time
	// turns counts the requests and searches that have been made.
	turns uint64

	now     time.Time
	effects Effects
	// audience is nil until a plan needs it.
	audience []peer.ID
}

// New returns a scheduler with no readers.
func New(config Config) *Scheduler {
	if config.FirstProviders <= 0 || config.FirstProviders > maxSources {
		config.FirstProviders = maxSources
	}
	return &Scheduler{config: config, wants: map[cid.Cid]*want{}, accounts: map[peer.ID]*account{}, searches: map[topic]*Search{}}
}

// Plan returns what follows from all that the scheduler has been told since the last call.
func (s *Scheduler) Plan(now time.Time) Effects {
	s.now = now
	s.audience = nil
	s.expireAsks()
	s.reviewSearches()

	// Readers take turns, a want at a time, so that a crowd shares a provider evenly.
	var lines []*line
	for _, r := range s.readers {
		if l := s.lineOf(r); l != nil {
			lines = append(lines, l)
		}
	}
	slices.SortStableFunc(lines, func(a, b *line) int { return cmp.Compare(a.lastTurn, b.lastTurn) })
	for place := 0; len(lines) > 0; place++ {
		for _, l := range lines {
			n := l.queue[place]
			s.try(l, n.want)
			s.assign(l, n.want)
			if place == 0 || l.scattered && place < soughtAhead {
				s.challenge(l, n.want)
			}
			s.seek(l, n, place)
		}
		lines = slices.DeleteFunc(lines, func(l *line) bool { return len(l.queue) == place+1 })
	}

	effects := s.effects
	s.effects = Effects{}
	return effects
}

// reached reports whether a moment has come. If not, the scheduler is woken then.
func (s *Scheduler) reached(moment time.Time) bool {
	if !s.now.Before(moment) {
		return true
	}
	if s.effects.Wake.IsZero() || moment.Before(s.effects.Wake) {
		s.effects.Wake = moment
	}
	return false
}

// takeTurn sends a reader to the back of the queue.
func (s *Scheduler) takeTurn(r *Reader) {
	s.turns++
	r.lastTurn = s.turns
}

// send gives requests falling priorities, so that a peer answers them in their order.
func (s *Scheduler) send(a *ask, kind Kind) {
	priority := int32(math.MaxInt32)
	if kind == Request {
		priority -= 1 + int32(s.turns%(math.MaxInt32-1))
	}
	s.effects.Messages = append(s.effects.Messages, Message{a.of.id, a.cid, kind, priority})
}
