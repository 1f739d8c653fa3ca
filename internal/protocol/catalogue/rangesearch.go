package catalogue

import (
	"bytes"
	"errors"
	"math"
	"math/bits"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// Each narrowing shows so many more bits of a position. Proofs are large, and so get smaller steps.
	hintStep  = 3
	proofStep = 2
	// maxBits leaves an archive of 100 million six blocks in a range. Further rounds only draw other lots.
	maxBits    = 24
	maxRedraws = 2
	// maxRangeRounds also allows for finding the owners without a roster.
	maxRangeRounds = 32
)

// A Chart is what a reader knows of the ring by itself.
type Chart struct {
	K     int
	Table *core.Table
	// Listed returns the count members around a key on the roster, which may be empty.
	Listed func(key cert.Key, count int) []*cert.Certificate
	// Secret decides where a search turns away from a block. Were that drawn anew, a repeat would show it.
	Secret uint64
}

// A RangeSearch finds the providers of a block without naming it. It is a [records.Errand].
//
// Who is asked shows one gap between members at each place. So it begins with all positions that share those three
// gaps, and its queries are the same for each of them. If the owners have left out a publisher for its size, it asks
// for a part of that range, and so on. That part has the block only while no provider is known, and is drawn by lot
// after that. So the width follows from how much the block's own provider has announced, which no other can
// inflate, and the owners cannot tell at which round it was found.
type RangeSearch struct {
	// search checks proofs, and hands providers over.
	search *Search
	chart  Chart
	hints  bool
	// met are the owners that queries have shown, which the chart may lack.
	met []*cert.Certificate

	// The range is around aim, and within its first bits.
	aim          uint64
	bits, redraw int
	rounds       int
	// owners are those of the range, as far as is known, and partial those that have left a publisher out.
	owners, partial map[peer.ID]bool

	// named has who has hinted at each provider.
	named map[peer.ID]*rumour
	// shelved is the width at which the search has turned away from the block, or -1.
	shelved   int
	insistent bool
	over      bool
	// exact says that it has given up on ranges, and that the search has taken over.
	exact bool
}

// A rumour is a provider that is not proven.
type rumour struct {
	contact cert.Contact
	by      map[peer.ID]bool
}

// ByRange returns the errand that does a new search's work without naming its block.
// It finds only the providers of the widest range that shows any.
func (s *Search) ByRange(chart Chart) *RangeSearch {
	return &RangeSearch{search: s, chart: chart, aim: s.block.Position(), shelved: -1}
}

// NewGuess returns the errand of finding who may have a block, by the owners' bare word. Until
// [RangeSearch.Insist], it hands over only those that most owners name.
func (n *Notary) NewGuess(block Fingerprint, chart Chart) *RangeSearch {
	s := n.NewSearch(block, math.MaxInt, nil).ByRange(chart)
	s.hints, s.named = true, map[peer.ID]*rumour{}
	return s
}

// Next implements [records.Errand].
func (s *RangeSearch) Next() []records.Query {
	if s.exact {
		return s.search.Next()
	}
	if s.search.checks && s.search.audit == nil {
		for p := range s.search.places { // others could bring runs to ask about without end
			q := &s.search.places[p]
			q.answers = slices.DeleteFunc(q.answers, func(a answer) bool { return !q.owns(a) })
		}
	}
	queries := s.search.conclude()
	if len(queries) > 0 {
		return queries
	}
	s.over = s.over || s.rounds >= maxRangeRounds || s.owners != nil && !s.advance()
	if s.over && s.redraw > maxRedraws && s.aim == s.search.block.Position() {
		// A flood can push a publisher out of any range, but not out of pages. So narrow a range hides next to nothing.
		s.exact, s.search.rounds, s.search.places = true, 0, [records.Places]inquiry{}
		s.search.asked = Range{s.aim, s.aim}
		return s.search.Next()
	}
	if s.over {
		return nil
	}
	s.rounds++
	s.search.asked, s.owners, s.partial = s.around(s.aim), map[peer.ID]bool{}, map[peer.ID]bool{}
	find := &pb.Find{First: s.search.asked.First, Last: s.search.asked.Last, Hints: s.hints}
	order := salt(s.search.notary.member.Uint64())
	for p := range records.Places {
		s.search.places[p] = inquiry{}
		owners, _ := s.ringAt(s.aim + p.Offset()).ownersAt(s.aim + p.Offset())
		for _, m := range owners {
			s.owners[m.Peer] = true
		}
		queries = append(queries, queryFor(p, find, order, 0))
	}
	return queries
}

// advance reports whether another round is due, and sets its aim and width.
func (s *RangeSearch) advance() bool {
	asked := s.search.asked
	if !(Ranges{s.around(s.aim)}).has(asked.middle()) {
		return true // the chart lacked members, so others own the block
	}
	s.weigh()
	s.search.rounds++
	if s.unheard() {
		return true
	}
	found := s.Found() && !s.insistent
	if found && s.shelved < 0 && len(s.partial) > 0 {
		s.shelved = s.bits
		s.aim = asked.First + salt(s.chart.Secret).rank(peer.ID(s.search.block[:]))%max(1, asked.Last-asked.First)
	}
	// One honest owner must be enough to find the block, but a few liars must not keep a search going that has it.
	if len(s.partial) == 0 || found && !s.most(s.partial) {
		return false
	}
	return s.narrow()
}

// unheard reports whether only a minority has answered at some place: those may be liars, and the rest just busy.
func (s *RangeSearch) unheard() bool {
	return slices.ContainsFunc(s.search.places[:], func(q inquiry) bool { return s.search.doubts(&q) })
}

func (s *RangeSearch) narrow() bool {
	if s.bits == maxBits {
		s.redraw++
		return s.redraw <= maxRedraws
	}
	step := proofStep
	if s.hints {
		step = hintStep
	}
	// It is the first width that is well below the range's, wherever in that the aim is.
	s.bits = min(maxBits, max(s.bits, bits.LeadingZeros64(s.search.asked.Last-s.search.asked.First))+step)
	return true
}

// around returns the positions that have the same owners as one, and the same first bits.
func (s *RangeSearch) around(position uint64) Range {
	rest := uint64(math.MaxUint64) >> s.bits
	same := Ranges{{position &^ rest, position | rest}}
	for p := range records.Places {
		r := s.ringAt(position + p.Offset())
		if len(r.members) == 0 {
			continue
		}
		var gap Ranges
		for _, part := range r.gap(r.gapAt(position + p.Offset())) {
			gap = append(gap, arc(part.First-p.Offset(), part.Last-p.Offset())...)
		}
		same = same.intersect(joined(gap))
	}
	return same[slices.IndexFunc(same, func(r Range) bool { return r.Last >= position })]
}

// ringAt returns a ring that has all the members that we know of near a position.
func (s *RangeSearch) ringAt(position uint64) ring {
	c := s.chart
	return newRing(c.K, slices.Concat(c.Listed(KeyAt(position), c.K), s.met, c.Table.Neighbours(), []*cert.Certificate{c.Table.Self()}))
}

func (s *RangeSearch) most(members map[peer.ID]bool) bool {
	count := 0
	for id := range members {
		if s.owners[id] {
			count++
		}
	}
	return 2*count > len(s.owners)
}

// Take implements [records.Errand].
func (s *RangeSearch) Take(p records.Place, from *cert.Certificate, raw []byte) {
	if s.search.audit != nil || s.exact {
		s.search.Take(p, from, raw)
		return
	}
	var reply pb.RecordsReply
	if proto.Unmarshal(raw, &reply) != nil || reply.Found == nil {
		s.search.misunderstood = true
		return
	}
	a := answer{from: from, more: reply.More}
	if !s.hints {
		a.providers, _ = s.search.proven(s.proofsIn(reply.Found))
		if s.search.checks && from != nil {
			a.runs = s.runsIn(reply.Found)
		}
	} else if from != nil {
		s.hear(from.Peer, reply.Found.Hints)
	}
	s.search.keep(p, a)
}

// proofsIn gives each proof its publisher, and returns those that are about the block. The others are not worth checking.
func (s *RangeSearch) proofsIn(found *pb.Found) (proofs []*pb.Parcel) {
	shows := func(slice *pb.Slice) bool { return bytes.Contains(slice.GetFingerprints(), s.search.block[:]) }
	found.Parcels = found.Parcels[:min(len(found.Parcels), maxSurveyed)]
	for i, proof := range found.Parcels {
		if len(proof.Publisher) == 0 && i > 0 {
			proof.Publisher = found.Parcels[i-1].Publisher
		}
		if len(proof.Runs) == 1 && slices.ContainsFunc(proof.Runs[0].Slices, shows) {
			proofs = append(proofs, proof)
		}
	}
	return proofs
}

// runsIn skips no run that the check of a proof would take.
func (s *RangeSearch) runsIn(found *pb.Found) (runs []claim) {
	n := s.search.notary
	for _, proof := range found.Parcels {
		by, err := n.member.OpenContact(proof.Publisher)
		if err == nil && len(proof.Runs) == 1 && proof.Runs[0].Statement != nil {
			runs = append(runs, claim{by, n.idOf(proof.Runs[0].Statement), proof.Runs[0].Statement.Number})
		}
	}
	return runs
}

// hear notes whom an answer names for the block.
func (s *RangeSearch) hear(from peer.ID, hints []*pb.Hint) {
	n := s.search.notary
	for _, hint := range hints {
		if !s.isAbout(hint) {
			continue
		}
		contact, err := n.member.OpenContact(hint.Publisher)
		if errors.Is(err, cert.ErrForged) {
			return
		}
		if err != nil || n.member.Check(contact.Certificate, n.member.Now()).Ended() {
			continue
		}
		r := s.named[contact.Peer]
		if r == nil {
			r = &rumour{contact, map[peer.ID]bool{}}
			s.named[contact.Peer] = r
		} else if contact.Addresses.Newer(r.contact.Addresses) {
			r.contact = contact
		}
		r.by[from] = true
		if s.insistent || s.most(r.by) {
			s.search.hand(r.contact)
		}
	}
}

func (s *RangeSearch) isAbout(hint *pb.Hint) bool {
	for prefix := range slices.Chunk(hint.Prefixes, entryPrefix) {
		if bytes.Equal(prefix, s.search.block[:entryPrefix]) {
			return true
		}
	}
	return false
}

// End implements [records.Errand].
func (s *RangeSearch) End(p records.Place, o records.Outcome) {
	s.search.End(p, o)
	s.met = append(s.met, o.Owners...)
}

// weigh goes over a round again, now that its true owners are known.
func (s *RangeSearch) weigh() {
	clear(s.owners)
	for _, q := range s.search.places {
		for _, m := range q.Owners {
			s.owners[m.Peer] = true
		}
		for _, a := range q.answers {
			if a.more && q.owns(a) {
				s.partial[a.from.Peer] = true
			}
		}
	}
	for _, r := range s.named {
		if s.most(r.by) {
			s.search.hand(r.contact)
		}
	}
}

// HoldsBack reports whether a guess that is over has more to give: those that only some owners
// name, or the publishers that were left out.
func (s *RangeSearch) HoldsBack() bool {
	return !s.insistent && !s.exact && (len(s.named) > len(s.search.handed) || s.shelved >= 0)
}

// Found reports whether a provider has been handed over.
func (s *RangeSearch) Found() bool { return len(s.search.handed) > 0 }

// Insist has a guess give what it holds back, since no provider so far has sent the block. It is then to be run again.
func (s *RangeSearch) Insist() {
	s.insistent = true
	for _, r := range s.named {
		s.search.hand(r.contact)
	}
	if s.shelved >= 0 {
		s.aim, s.bits, s.redraw, s.owners, s.over = s.search.block.Position(), s.shelved, 0, nil, false
	}
}

// Drain returns the providers to hand over now.
func (s *RangeSearch) Drain() []cert.Contact { return s.search.Drain() }

// Satisfied is as [Search.Satisfied].
func (s *RangeSearch) Satisfied() bool { return s.search.Satisfied() }

// Err is as [Search.Err].
func (s *RangeSearch) Err() error { return s.search.Err() }
