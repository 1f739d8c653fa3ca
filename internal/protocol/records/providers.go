package records

import (
	"cmp"
	"math"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// maxEarly is how many providers are handed over before all owners have had their
	// say. Kubo tries ten.
	maxEarly = 3
	// A list goes on only after an answer of minPage providers, and for maxPages.
	minPage  = 8
	maxPages = 128
)

// A Search reads the providers of a block. It is an [Errand].
//
// Quick liars must not fill the few places that a caller has. So each of the first
// answers hands over one provider, and the rest wait until owners can take turns.
type Search struct {
	read  Read
	count int
	// atOnce says that the caller has room for all. One that asks for 0 may yet take only the first.
	atOnce bool
	salt   salt
	after  [Places]uint64

	handed map[peer.ID]cert.Contact
	ready  []cert.Contact
	early  []peer.ID // whose answers have handed one over
}

// NewSearch returns the errand of finding count providers or, with 0, all. With
// [math.MaxInt] it hands each over at once.
func (c *Codec) NewSearch(key cert.Key, count int) *Search {
	s := &Search{read: *c.NewRead(pb.RecordKind_PROVIDER, key), count: count, atOnce: count == math.MaxInt}
	s.salt, s.handed = salt(c.member.Uint64()|1), map[peer.ID]cert.Contact{}
	if count <= 0 {
		s.count = math.MaxInt
	}
	return s
}

// Next implements [Errand].
func (s *Search) Next() (queries []Query) {
	r := &s.read
	s.merge()
	for p := range Places {
		if !s.Full() && (r.rounds == 0 || r.doubts(p) || r.rounds < maxPages && s.turnPage(p)) {
			queries = append(queries, r.ask(p, &pb.RecordsRequest{Salt: uint64(s.salt), After: s.after[p]}))
		}
	}
	r.rounds++
	return queries
}

// turnPage moves on to where the shortest unfinished list of a place has stopped.
// Each step takes genuine records, so a liar cannot make up a list without end.
func (s *Search) turnPage(p Place) (more bool) {
	v, next := &s.read.visits[p], uint64(math.MaxUint64)
	for _, a := range v.answers {
		if !a.More || !v.owns(a) {
			continue
		}
		var ranks []uint64
		for _, r := range a.records {
			if rank := s.salt.rank(r.Record); rank > s.after[p] && !slices.Contains(ranks, rank) {
				ranks = append(ranks, rank)
			}
		}
		if len(ranks) >= minPage {
			more, next = true, min(next, slices.Max(ranks))
		}
	}
	if more {
		s.after[p] = next
	}
	return more
}

// Take implements [Errand].
func (s *Search) Take(p Place, from *cert.Certificate, raw []byte) {
	early := len(s.handed) < max(1, min(maxEarly, s.count/2))
	for _, r := range s.read.take(p, from, raw).records {
		if _, again := s.handed[r.By.Peer]; again || s.atOnce {
			s.hand(r)
		} else if early {
			s.hand(r)
			if from != nil {
				s.early = append(s.early, from.Peer)
			}
			early = false
		}
	}
}

// End implements [Errand].
func (s *Search) End(p Place, o Outcome) { s.read.End(p, o) }

// merge hands over the rest of a round's answers, one from each owner in turn. Turns
// are drawn by lot, and those who have had an early one or are no owners come last.
func (s *Search) merge() {
	type turn struct {
		records []Record
		from    peer.ID
		lot     uint64
	}
	var owners, others []turn
	for _, v := range s.read.visits {
		for _, a := range v.answers {
			t := turn{records: a.records, lot: s.read.codec.member.Uint64() >> 1}
			if a.from != nil {
				t.from = a.from.Peer
			}
			if slices.Contains(s.early, t.from) {
				t.lot |= 1 << 63
			}
			if i := slices.IndexFunc(owners, func(o turn) bool { return t.from != "" && o.from == t.from }); i >= 0 {
				owners[i].records = slices.Concat(owners[i].records, t.records) // an owner at two places
			} else if v.owns(a) {
				owners = append(owners, t)
			} else {
				others = append(others, t)
			}
		}
	}
	for _, turns := range [][]turn{owners, others} {
		slices.SortFunc(turns, func(a, b turn) int { return cmp.Compare(a.lot, b.lot) })
		for len(turns) > 0 && !s.Full() {
			for i, t := range turns {
				next := slices.IndexFunc(t.records, func(r Record) bool { return s.handed[r.By.Peer].Certificate == nil })
				turns[i].records = nil
				if next >= 0 && !s.Full() {
					s.hand(t.records[next])
					turns[i].records = t.records[next+1:]
				}
			}
			turns = slices.DeleteFunc(turns, func(t turn) bool { return len(t.records) == 0 })
		}
	}
}

// hand hands a provider over if it is new, or has newer addresses.
func (s *Search) hand(r Record) {
	provider := s.read.codec.newest(r.By)
	before, again := s.handed[provider.Peer]
	if !again || hasMoved(before, provider) {
		s.handed[provider.Peer], s.ready = provider, append(s.ready, provider)
	}
}

// Drain returns the providers to hand over now.
func (s *Search) Drain() []cert.Contact {
	ready := s.ready
	s.ready = nil
	return ready
}

// Full reports whether all the providers that were asked for have been found.
func (s *Search) Full() bool { return len(s.handed) >= s.count }

// Err says why a search that has found nothing is no proof that there is nothing.
func (s *Search) Err() error {
	_, _, err := s.read.Best()
	return err
}

// Holds reports whether an answer shows a valid provider record under a key.
func (c *Codec) Holds(key cert.Key, answer []byte) bool {
	return len(c.open(pb.RecordKind_PROVIDER, key, nil, answer).records) > 0
}

// hasMoved reports whether a provider has signed other addresses since.
func hasMoved(before, now cert.Contact) bool {
	return now.Addresses.Newer(before.Addresses) && !slices.EqualFunc(now.AddrInfo().Addrs, before.AddrInfo().Addrs, ma.Multiaddr.Equal)
}
