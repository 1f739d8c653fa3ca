package catalogue

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// maxEarly is how many providers are handed over before all owners have had their
	// say. Kubo tries ten.
	maxEarly = 3
	// A list goes on only after an answer of minPage providers, and for maxPages.
	minPage  = 5
	maxPages = 200
)

// errBeside is for a proof that an honest owner may send, and that does not count.
var errBeside = errors.New("it has announced another block at the position, or its announcement has ended")

// A Search reads the providers of a block. It is a [records.Errand].
//
// Quick liars must not fill the few places that a caller has. So each of the first
// answers hands over one provider, and the rest wait until owners can take turns.
type Search struct {
	notary *Notary
	own    *Index
	block  Fingerprint
	asked  Range
	count  int
	// atOnce says that the caller has room for all. One that asks for 0 may yet take only the first.
	atOnce bool
	salt   salt
	rounds int
	places [records.Places]inquiry

	handed map[peer.ID]cert.Contact
	ready  []cert.Contact
	early  []peer.ID // whose answers have handed one over

	// misunderstood says that some reply was no answer to a search.
	misunderstood bool
	// checks says that no provider is handed over before its round has had an audit.
	checks bool
	audit  *audit
}

// An inquiry is what one place has said in one round.
type inquiry struct {
	after   uint64
	answers []answer
	records.Outcome
}

// An answer has those of its providers that are proven.
type answer struct {
	from      *cert.Certificate
	providers []claim
	// listed has those of a page who have announced some block at the position, whether or not that counts now.
	listed []peer.ID
	// runs are all that an answer for a range shows. They are not checked, and kept only for an audit.
	runs []claim
	more bool
}

// A claim is a provider, with the run that proves it.
type claim struct {
	cert.Contact
	run    Fingerprint
	number uint64
}

// owns reports whether an answer is a true owner's word.
func (q *inquiry) owns(a answer) bool {
	return a.from != nil && slices.ContainsFunc(q.Owners, func(m *cert.Certificate) bool { return m.Peer == a.from.Peer })
}

func (q *inquiry) heard() (n int) {
	for _, a := range q.answers {
		if q.owns(a) {
			n++
		}
	}
	return n
}

// NewSearch returns the errand of finding count providers or, with 0, all. With [math.MaxInt] it
// hands each over at once. It believes no run that a lease in the reader's own index has ended. That may be nil.
func (n *Notary) NewSearch(block Fingerprint, count int, own *Index) *Search {
	s := &Search{notary: n, own: own, block: block, count: count, atOnce: count == math.MaxInt}
	s.asked = Range{block.Position(), block.Position()}
	s.salt, s.handed = salt(n.member.Uint64()), map[peer.ID]cert.Contact{}
	if count <= 0 {
		s.count = math.MaxInt
	}
	return s
}

// NewCheckedSearch is [Notary.NewSearch] for providers that have not withdrawn the block, if one owner is honest.
// Each waits for the end of its round and, if some owner does not show it, for the publisher's newest lease.
func (n *Notary) NewCheckedSearch(block Fingerprint, count int, own *Index) *Search {
	s := n.NewSearch(block, count, own)
	s.checks, s.atOnce = true, false
	return s
}

// conclude ends a round. It returns the queries of its audit, until that is over.
func (s *Search) conclude() []records.Query {
	if s.checks && s.audit == nil {
		s.audit = newAudit(s)
	}
	if queries := s.audit.next(); len(queries) > 0 {
		return queries
	}
	s.merge()
	s.audit = nil
	return nil
}

// Next implements [records.Errand].
func (s *Search) Next() []records.Query {
	queries := s.conclude()
	if len(queries) > 0 {
		return queries
	}
	for p := range records.Places {
		q := &s.places[p]
		if !s.Full() && (s.rounds == 0 || s.doubts(q) || s.rounds < maxPages && s.turnPage(q)) {
			*q = inquiry{after: q.after}
			queries = append(queries, queryFor(p, &pb.Find{First: s.asked.First, Last: s.asked.Last}, s.salt, q.after))
		}
	}
	s.rounds++
	return queries
}

// queryFor addresses a find to the owners of the middle of its range.
func queryFor(p records.Place, find *pb.Find, order salt, after uint64) records.Query {
	request := &pb.RecordsRequest{Body: &pb.RecordsRequest_Find{Find: find}, Place: uint32(p), Salt: uint64(order), After: after}
	raw, _ := proto.Marshal(request) // no field can fail
	return records.Query{Place: p, Key: KeyAt(Range{find.First, find.Last}.middle() + p.Offset()), Payload: raw}
}

func (r Range) middle() uint64 { return r.First + (r.Last-r.First)/2 }

// Satisfied reports whether the queries that are under way can bring nothing more that counts.
func (s *Search) Satisfied() bool { return s.audit != nil && s.audit.satisfied() }

// doubts reports whether to ask once more, having only a minority's word that there
// is nothing: those may be new owners or liars, and the rest just busy.
func (s *Search) doubts(q *inquiry) bool {
	return s.rounds == 1 && len(s.handed) == 0 && len(q.Owners) > 0 && q.Err == nil && 2*q.heard() <= len(q.Owners)
}

// turnPage moves on to where the shortest unfinished list of a place has stopped.
// Each step takes genuine proofs, so a liar cannot make up a list without end.
func (s *Search) turnPage(q *inquiry) (more bool) {
	next := uint64(math.MaxUint64)
	for _, a := range q.answers {
		if !a.more || !q.owns(a) {
			continue
		}
		var ranks []uint64
		for _, publisher := range a.listed {
			if rank := s.salt.rank(publisher); rank > q.after && !slices.Contains(ranks, rank) {
				ranks = append(ranks, rank)
			}
		}
		if len(ranks) >= minPage {
			more, next = true, min(next, slices.Max(ranks))
		}
	}
	if more {
		q.after = next
	}
	return more
}

// Take implements [records.Errand].
func (s *Search) Take(p records.Place, from *cert.Certificate, raw []byte) {
	if s.audit != nil {
		s.audit.take(from, raw)
		return
	}
	a, ok := s.open(raw)
	if !ok {
		s.misunderstood = true
		return
	}
	a.from = from
	s.keep(p, a)
}

// keep notes an answer, and hands over those of its providers that need not wait.
func (s *Search) keep(p records.Place, a answer) {
	s.places[p].answers = append(s.places[p].answers, a)
	if s.checks {
		return
	}
	early := len(s.handed) < max(1, min(maxEarly, s.count/2))
	for _, provider := range a.providers {
		if _, again := s.handed[provider.Peer]; again || s.atOnce {
			s.hand(provider.Contact)
		} else if early {
			s.hand(provider.Contact)
			if a.from != nil {
				s.early = append(s.early, a.from.Peer)
			}
			early = false
		}
	}
}

// open reports false for what is no answer to a search, such as the reply of an earlier release.
func (s *Search) open(raw []byte) (a answer, ok bool) {
	var reply pb.RecordsReply
	if proto.Unmarshal(raw, &reply) != nil || reply.Found == nil || len(reply.Found.Parcels) > maxProviders {
		return a, false
	}
	a.more = reply.More
	a.providers, a.listed = s.proven(reply.Found.Parcels)
	return a, true
}

// proven stops at the first forgery: no honest member passes one on, and checking the rest would be at our expense.
func (s *Search) proven(proofs []*pb.Parcel) (providers []claim, listed []peer.ID) {
	for _, proof := range proofs {
		provider, err := s.check(proof)
		if err == nil || errors.Is(err, errBeside) {
			listed = append(listed, provider.Peer)
		}
		if err == nil {
			providers = append(providers, provider)
			continue
		}
		metrics.RecordsRefused.WithLabelValues("invalid").Inc()
		log.Debugw("dropped a provider", "err", err)
		if errors.Is(err, cert.ErrForged) {
			break
		}
	}
	return providers, listed
}

// check returns the publisher that a proof shows to have announced the block.
func (s *Search) check(proof *pb.Parcel) (claim, error) {
	n := s.notary
	by, err := n.member.OpenContact(proof.GetPublisher())
	if err != nil || len(proof.Runs) != 1 {
		return claim{}, cmp.Or(err, cert.ErrForged)
	}
	run, err := n.open(runKind, by.Certificate, proof.Runs[0], records.ReaderSlack)
	if err != nil {
		return claim{}, err
	}
	id, expires := n.idOf(run.Statement), run.Expires
	if proof.Lease != nil {
		l, err := n.open(leaseKind, by.Certificate, proof.Lease, records.ReaderSlack)
		if err != nil {
			return claim{}, err
		}
		if l.has(id) {
			expires = max(expires, l.Expires)
		}
	}
	at := Ranges{{s.block.Position(), s.block.Position()}}
	if !slices.ContainsFunc(run.branches, func(b *branch) bool { return b.list.count(at) > 0 }) {
		return claim{}, errors.New("it has announced another block")
	}
	c := claim{by, id, run.Number}
	if !run.has(s.block) || !n.live(by.Certificate, expires) || s.own.ends(by.Peer, run.Statement, id) {
		return c, errBeside
	}
	return c, nil
}

// End implements [records.Errand].
func (s *Search) End(p records.Place, o records.Outcome) {
	if s.audit == nil {
		s.places[p].Outcome = o
	}
}

// merge hands over the rest of a round's answers, one from each owner in turn. Turns
// are drawn by lot, and those who have had an early one or are no owners come last.
func (s *Search) merge() {
	type turn struct {
		providers []claim
		from      peer.ID
		lot       uint64
	}
	var owners, others []turn
	newest := map[peer.ID]cert.Contact{}
	for _, q := range s.places {
		for _, a := range q.answers {
			for _, provider := range a.providers { // all are at hand, so the newest addresses can go out first
				if provider.Addresses.Newer(newest[provider.Peer].Addresses) || newest[provider.Peer].Certificate == nil {
					newest[provider.Peer] = provider.Contact
				}
			}
			t := turn{providers: a.providers, lot: s.notary.member.Uint64() >> 1}
			if a.from != nil {
				t.from = a.from.Peer
			}
			if slices.Contains(s.early, t.from) {
				t.lot |= 1 << 63
			}
			if i := slices.IndexFunc(owners, func(o turn) bool { return t.from != "" && o.from == t.from }); i >= 0 {
				owners[i].providers = slices.Concat(owners[i].providers, t.providers) // an owner at two places
			} else if q.owns(a) {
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
				next := slices.IndexFunc(t.providers, s.awaits)
				turns[i].providers = nil
				if next >= 0 && !s.Full() {
					s.hand(newest[t.providers[next].Peer])
					turns[i].providers = t.providers[next+1:]
				}
			}
			turns = slices.DeleteFunc(turns, func(t turn) bool { return len(t.providers) == 0 })
		}
	}
}

// awaits reports whether a provider is still to be handed over.
func (s *Search) awaits(c claim) bool {
	return s.handed[c.Peer].Certificate == nil && !s.audit.rulesOut(c.Peer)
}

// hand hands a provider over if it is new, or has newer addresses.
func (s *Search) hand(provider cert.Contact) {
	provider = records.Newest(s.notary.member, provider)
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
func (s *Search) Err() (err error) {
	if len(s.handed) > 0 {
		return nil
	}
	for _, q := range s.places {
		if q.Err != nil {
			return q.Err
		}
		if q.heard() == 0 {
			err = records.ErrUnheard
		}
	}
	if err != nil && s.misunderstood {
		return fmt.Errorf("%w with a list of providers: they may need an upgrade", err)
	}
	return err
}

// Shows reports whether an answer proves a provider of the block.
func (s *Search) Shows(raw []byte) bool {
	a, _ := s.open(raw)
	return len(a.providers) > 0
}

// hasMoved reports whether a provider has signed other addresses since.
func hasMoved(before, now cert.Contact) bool {
	return now.Addresses.Newer(before.Addresses) && !slices.EqualFunc(now.AddrInfo().Addrs, before.AddrInfo().Addrs, ma.Multiaddr.Equal)
}
