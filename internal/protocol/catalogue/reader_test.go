package catalogue

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

type finding interface {
	records.Errand
	Drain() []cert.Contact
}

// A reading is what a search has found, and what the owners have seen of it.
type reading struct {
	found []peer.ID
	// asked has the range of each round.
	asked []Range
}

func (r reading) narrowest() Range { return r.asked[len(r.asked)-1] }

// A lie returns what an owner says in place of its honest answer.
type lie func(owner *citizen, q records.Query, honest []byte) []byte

func (w *world) read(s finding, tell lie) (r reading) {
	for queries := s.Next(); len(queries) > 0; queries = s.Next() {
		find := findOf(queries[0].Payload)
		r.asked = append(r.asked, Range{find.First, find.Last})
		for _, q := range queries {
			owners := core.Window(worldK, w.certificates(), q.Key)
			for _, m := range owners {
				answer, _ := w.named(m.Peer).index.Answer(q.Key, q.Payload)
				if tell != nil {
					answer = tell(w.named(m.Peer), q, answer)
				}
				if len(answer) > core.MaxPayload {
					w.Fatalf("an answer has %d bytes", len(answer))
				}
				s.Take(q.Place, m, answer)
			}
			s.End(q.Place, records.Outcome{Owners: owners})
		}
	}
	for _, c := range s.Drain() {
		r.found = append(r.found, c.Peer)
	}
	return r
}

func findOf(query []byte) *pb.Find {
	var request pb.RecordsRequest
	_ = proto.Unmarshal(query, &request)
	return request.GetFind()
}

func encoded(m proto.Message) []byte {
	raw, _ := proto.Marshal(m)
	return raw
}

func (c *citizen) chart() Chart {
	listed := func(key cert.Key, count int) []*cert.Certificate { return core.Window(count, c.certificates(), key) }
	return Chart{K: worldK, Table: core.NewTable(cert.Params{K: worldK, Alphabet: 2}, c.cert, nil), Listed: listed, Secret: c.Uint64()}
}

// byRange has both kinds of search.
var byRange = map[string]func(*citizen, Fingerprint) *RangeSearch{
	"hints": func(c *citizen, block Fingerprint) *RangeSearch { return NewNotary(c).NewGuess(block, c.chart()) },
	"proofs": func(c *citizen, block Fingerprint) *RangeSearch {
		return NewNotary(c).NewSearch(block, 0, nil).ByRange(c.chart())
	},
}

// near returns blocks that share their first bits with one.
func (w *world) near(block Fingerprint, bits, count int) []Fingerprint {
	blocks, rest := w.blocks(count), uint64(math.MaxUint64)>>bits
	for i, b := range blocks {
		copy(blocks[i][:], bigEndian(block.Position()&^rest|b.Position()&rest))
	}
	return blocks
}

func among(blocks []Fingerprint, r Range) []Fingerprint {
	return slices.DeleteFunc(slices.Clone(blocks), func(b Fingerprint) bool { return !(Ranges{r}).has(b.Position()) })
}

func TestAllBlocksOfARangeAreAskedForAlike(t *testing.T) {
	w := newWorld(t, 1, 12)
	blocks := w.blocks(3000)
	w.members[0].provide(blocks, false)
	for kind, search := range byRange {
		for _, block := range blocks[:10] {
			r := w.read(search(w.members[1], block), nil)
			if len(r.asked) != 1 || !slices.Equal(r.found, []peer.ID{"0"}) {
				t.Fatalf("%s: found %q in %d rounds", kind, r.found, len(r.asked))
			}
			said := func(block Fingerprint) (keys []cert.Key) {
				for _, q := range search(w.members[1], block).Next() {
					keys = append(keys, q.Key, cert.Key(encoded(findOf(q.Payload))))
				}
				return keys
			}
			for _, other := range among(blocks, r.asked[0]) {
				if !slices.Equal(said(block), said(other)) {
					t.Fatalf("%s: the queries tell %x from %x", kind, block, other)
				}
			}
		}
	}
}

func TestASearchByRangeNeedsNoRoster(t *testing.T) {
	w := newWorld(t, 2, 100)
	blocks := w.blocks(20)
	w.members[0].provide(blocks, false)
	chart := w.members[1].chart()
	chart.Listed = func(cert.Key, int) []*cert.Certificate { return nil }
	for _, block := range blocks {
		r, want := w.read(NewNotary(w.members[1]).NewGuess(block, chart), nil), w.read(byRange["hints"](w.members[1], block), nil)
		if !slices.Equal(r.found, []peer.ID{"0"}) || !(Ranges{r.narrowest()}).includes(want.asked) {
			t.Fatalf("found %q by the ranges %x, where a roster gives %x", r.found, r.asked, want.asked)
		}
	}
}

func TestAnArchiveIsFoundAmongManyOfItsBlocks(t *testing.T) {
	w := newWorld(t, 3, 4)
	blocks := w.near(w.blocks(1)[0], 10, 30_000) // as dense as 30 million
	w.members[0].provide(blocks, false)
	for kind, search := range byRange {
		for _, block := range blocks[:5] {
			r := w.read(search(w.members[1], block), nil)
			if covered := len(among(blocks, r.narrowest())); !slices.Equal(r.found, []peer.ID{"0"}) || covered < 100 {
				t.Errorf("%s: found %q in %d rounds, among %d blocks", kind, r.found, len(r.asked), covered)
			}
		}
	}
}

func TestAFloodNeitherNarrowsARangeNorHidesAProvider(t *testing.T) {
	w := newWorld(t, 4, 6)
	blocks := w.blocks(500)
	block := blocks[0]
	w.members[0].provide(blocks, false)
	w.members[1].provide(w.near(block, 30, 2*surveyEntries), false)
	w.members[2].provide(w.near(block, 30, maxHints), false)
	for range 300 {
		w.members[3].provide(w.near(block, 30, 1), false)
	}
	for kind, search := range byRange {
		followed := 0
		for range 8 {
			r := w.read(search(w.members[4], block), nil)
			if !slices.Equal(r.found, []peer.ID{"0"}) || len(r.asked) < 2 {
				t.Fatalf("%s: found %q in %d rounds", kind, r.found, len(r.asked))
			}
			if len(r.asked) > 3 && (Ranges{r.narrowest()}).has(block.Position()) {
				followed++
			}
		}
		if followed > 1 {
			t.Errorf("%s: %d searches of 8 have followed the flood to the block", kind, followed)
		}
	}
}

func TestAGuessTriesLastWhomOnlySomeOwnersName(t *testing.T) {
	w := newWorld(t, 5, 20)
	block := w.blocks(1)[0]
	w.members[0].provide([]Fingerprint{block}, false)
	owners := w.owners(block)
	hint := &pb.Hint{Publisher: []byte("1"), Prefixes: block[:entryPrefix]}
	for liars, want := range map[int][2]peer.ID{len(owners) / 3: {"0", "1"}, len(owners) - 1: {"1", "0"}} {
		tell := func(owner *citizen, _ records.Query, honest []byte) []byte {
			if slices.Contains(owners[:liars], owner) {
				return encoded(&pb.RecordsReply{Found: &pb.Found{Hints: []*pb.Hint{hint}}, More: true})
			}
			return honest
		}
		s := byRange["hints"](w.members[2], block)
		first := w.read(s, tell)
		holds := s.HoldsBack()
		s.Insist()
		if then := w.read(s, tell); !holds || !slices.Equal(first.found, want[:1]) || !slices.Equal(then.found, want[1:]) {
			t.Errorf("with %d liars, it names %q and then %q", liars, first.found, then.found)
		}
		if liars < len(owners)/2 && len(first.asked) > 1 {
			t.Errorf("%d liars have drawn out %d rounds", liars, len(first.asked))
		}
	}
}

func TestAFalseProviderDoesNotHideAnArchiveFromAGuess(t *testing.T) {
	w := newWorld(t, 6, 4)
	blocks := w.near(w.blocks(1)[0], 10, 3*maxHints)
	w.members[0].provide(blocks, false)
	w.members[1].provide(blocks[:1], false)
	s := byRange["hints"](w.members[2], blocks[0])
	first, holds := w.read(s, nil), s.HoldsBack()
	s.Insist()
	if found := append(first.found, w.read(s, nil).found...); !holds || !slices.Contains(found, "0") {
		t.Errorf("found %q", found)
	}
}

// frozen returns an index that has what the member has announced so far, and will hear of nothing more.
func (c *citizen) frozen() *Index {
	x, err := OpenIndex(new(ordered.Memory), NewNotary(c), c.room)
	c.check(err)
	_, err = x.Accept(everywhere, putOf(c.whole()).GetPut())
	c.check(err)
	return x
}

// allBut has every owner but one answer from an index.
func allBut(honest *citizen, x *Index) lie {
	return func(owner *citizen, q records.Query, answer []byte) []byte {
		if owner != honest {
			answer, _ = x.Answer(q.Key, q.Payload)
		}
		return answer
	}
}

func TestOneHonestOwnerEndsAWithdrawnBlock(t *testing.T) {
	for _, others := range []int{0, 50} { // the lease is then empty, or not
		w := newWorld(t, 7, 12)
		publisher, blocks := w.members[0], w.blocks(1+others)
		publisher.provide(blocks, false)
		checked := func(block Fingerprint, tell lie) reading {
			return w.read(NewNotary(w.members[1]).NewCheckedSearch(block, 0, nil), tell)
		}
		if r := checked(blocks[0], nil); len(r.found) != 1 || len(r.asked) != 1 {
			t.Fatalf("where all agree, it finds %q in %d rounds", r.found, len(r.asked))
		}
		old := publisher.frozen()
		w.check(publisher.publisher.Withdraw(blocks[:1]))
		publisher.pass(3 * time.Minute)
		for _, honest := range w.owners(blocks[0]) {
			fooled := w.read(NewNotary(w.members[1]).NewSearch(blocks[0], 0, nil), allBut(honest, old))
			if r := checked(blocks[0], allBut(honest, old)); len(r.found) != 0 || len(fooled.found) != 1 {
				t.Fatalf("it finds %q, and without an audit %q", r.found, fooled.found)
			}
		}
		for _, block := range blocks[1:] { // their run has ended too, and another has them
			owners := w.owners(block)
			tell := func(owner *citizen, q records.Query, answer []byte) []byte {
				if owner == owners[0] && len(findOf(q.Payload).Doubts) == 0 { // as if the new run came only after the search
					return encoded(&pb.RecordsReply{Found: new(pb.Found)})
				}
				return allBut(owners[0], old)(owner, q, answer)
			}
			if r := checked(block, tell); len(r.found) != 1 || len(r.asked) != 2 {
				t.Fatalf("a block that stays has the providers %q, after %d rounds", r.found, len(r.asked))
			}
		}
	}
}

func TestAnAuditOfARangeNamesNoBlock(t *testing.T) {
	w := newWorld(t, 10, 12)
	publisher, blocks := w.members[0], w.near(w.blocks(1)[0], 20, 10)
	gone, stays, nobodys := blocks[0], blocks[1], blocks[9]
	publisher.provide(blocks[:5], false)
	w.members[1].provide(blocks[5:9], false)
	old := publisher.frozen()
	w.check(publisher.publisher.Withdraw(blocks[:1]))
	publisher.pass(3 * time.Minute)
	var finds [][]string
	for block, want := range map[Fingerprint][]peer.ID{gone: nil, stays: {"0"}, blocks[5]: {"1"}, nobodys: nil} {
		var said []string
		s := NewNotary(w.members[2]).NewCheckedSearch(block, 0, nil).ByRange(w.members[2].chart())
		r := w.read(s, func(owner *citizen, q records.Query, answer []byte) []byte {
			said = append(said, string(q.Key))
			for _, doubt := range findOf(q.Payload).Doubts {
				said = append(said, string(doubt.Run))
			}
			return allBut(w.owners(gone)[0], old)(owner, q, answer)
		})
		slices.Sort(said)
		finds = append(finds, said)
		if !slices.Equal(r.found, want) || !slices.Equal(said, finds[0]) {
			t.Errorf("found %q for %q, or the queries depend on the block", r.found, want)
		}
	}
}

func TestLiarsCannotEndABlockByALease(t *testing.T) {
	w := newWorld(t, 8, 12)
	publisher, stranger := w.members[0], w.members[1]
	// Each gets a lease of several leaves.
	grow := func(c *citizen) {
		for range 2 * leafSize {
			c.provide(w.blocks(1), false)
		}
		doomed := w.blocks(1)
		c.provide(doomed, true)
		w.check(c.publisher.Withdraw(doomed))
		c.pass(3 * time.Minute)
	}
	grow(publisher)
	older, block := publisher.publisher.lease.whole(), w.blocks(1)[0]
	publisher.provide([]Fingerprint{block}, false)
	grow(publisher)
	grow(stranger)
	newest := publisher.publisher.lease
	emptied := proto.CloneOf(newest.Statement)
	emptied.Count = 0
	for what, lease := range map[string]*pb.Excerpt{
		"an older lease": older, "another's": stranger.publisher.lease.whole(), "no slice": {Statement: newest.Statement},
		"an emptied one": {Statement: emptied}, "the first leaf": newest.around(Fingerprint{}),
		"the last leaf": newest.around(Fingerprint(bytes.Repeat([]byte{0xff}, fingerprintSize))),
	} {
		honest := w.owners(block)[0]
		r := w.read(NewNotary(stranger).NewCheckedSearch(block, 0, nil), func(owner *citizen, q records.Query, answer []byte) []byte {
			if owner == honest {
				return answer
			}
			return encoded(&pb.RecordsReply{Found: &pb.Found{Leases: slices.Repeat([]*pb.Excerpt{lease}, len(findOf(q.Payload).Doubts))}})
		})
		if len(r.found) != 1 || len(r.asked) != 2 {
			t.Errorf("with %s, it finds %q in %d rounds", what, r.found, len(r.asked))
		}
	}
}

func TestOwnersOfAnEarlierReleaseAreNoWordThatThereIsNothing(t *testing.T) {
	w := newWorld(t, 11, 3)
	s := NewNotary(w.members[0]).NewSearch(w.blocks(1)[0], 0, nil)
	w.read(s, func(*citizen, records.Query, []byte) []byte { return nil })
	if err := s.Err(); !errors.Is(err, records.ErrUnheard) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("the search ends with %v", err)
	}
}

// library returns a world in which member 0 has announced a block, and member 1 has withdrawn it.
func library(f *testing.F) (w *world, block Fingerprint, queries [][]byte, stale *Index) {
	w = newWorld(f, 9, 3)
	blocks := w.blocks(100)
	block = blocks[0]
	w.members[0].provide(blocks, false)
	w.members[1].provide(blocks, false)
	stale = w.members[1].frozen()
	w.check(w.members[1].publisher.Withdraw(blocks[:1]))
	w.members[1].pass(3 * time.Minute)
	for _, s := range readers(w, block) {
		w.read(s, func(owner *citizen, q records.Query, answer []byte) []byte {
			if owner == w.members[0] && q.Place == 0 {
				queries = append(queries, q.Payload)
			}
			return allBut(w.members[0], stale)(owner, q, answer)
		})
	}
	return w, block, queries, stale
}

// readers returns a search of each kind, of which the last takes hints.
func readers(w *world, block Fingerprint) []finding {
	c := w.members[2]
	n := NewNotary(c)
	return []finding{
		n.NewSearch(block, 0, nil), n.NewCheckedSearch(block, 0, nil),
		byRange["proofs"](c, block), n.NewCheckedSearch(block, 0, nil).ByRange(c.chart()), byRange["hints"](c, block),
	}
}

func FuzzAnswer(f *testing.F) {
	w, _, queries, _ := library(f)
	for _, query := range queries {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query []byte) {
		answer, _ := w.members[0].index.Answer("", query)
		if len(answer) > core.MaxPayload || proto.Unmarshal(answer, new(pb.RecordsReply)) != nil {
			t.Fatalf("an answer of %d bytes is too long or malformed", len(answer))
		}
	})
}

// One owner of three says what it likes: one thing to a search, and another to an audit.
func FuzzTake(f *testing.F) {
	w, block, queries, stale := library(f)
	for _, query := range queries {
		honest, _ := w.members[0].index.Answer("", query)
		old, _ := stale.Answer("", query)
		f.Add(honest, old)
		f.Add(old, honest)
	}
	f.Fuzz(func(t *testing.T, toSearch, toAudit []byte) {
		for i, s := range readers(w, block) {
			found := w.read(s, func(owner *citizen, q records.Query, answer []byte) []byte {
				if owner != w.members[2] || max(len(toSearch), len(toAudit)) > core.MaxPayload {
					return answer
				}
				if len(findOf(q.Payload).Doubts) > 0 {
					return toAudit
				}
				return toSearch
			}).found
			if i == 0 || i == 2 { // these take a stale proof
				found = slices.DeleteFunc(found, func(id peer.ID) bool { return id == "1" })
			}
			if !slices.Equal(found, []peer.ID{"0"}) {
				t.Fatalf("search %d finds %q", i, found)
			}
		}
	})
}
