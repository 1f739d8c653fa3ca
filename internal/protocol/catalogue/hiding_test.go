package catalogue

import (
	"crypto/sha256"
	"math"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// signedAs returns a statement of the member's for any tree, however that was made.
func (c *citizen) signedAs(k kind, life time.Duration, tree *branch) *pb.Statement {
	c.now = c.now.Add(time.Second)
	s := &pb.Statement{Number: uint64(c.now.UnixMicro()), Expires: c.now.Add(life).UnixMilli()}
	c.check(NewNotary(c).sign(k, s, tree))
	return s
}

// putEverywhere lets owners refuse the parcel.
func (c *citizen) putEverywhere(p *pb.Parcel) {
	p.Publisher = []byte(c.cert.Peer)
	for _, m := range c.members {
		_, _ = m.call(putOf(p))
	}
}

// misses counts the searches of 50 that do not find member 0, with all owners honest.
func (w *world) misses(search func() finding) (n int) {
	for range 50 {
		if !slices.Contains(w.read(search(), nil).found, "0") {
			n++
		}
	}
	return n
}

func (w *world) wantFound(block Fingerprint, reader *citizen) {
	w.Helper()
	n := NewNotary(reader)
	for kind, search := range map[string]func() finding{
		"a fetch":             func() finding { return n.NewSearch(block, math.MaxInt, nil) },
		"findprovs":           func() finding { return n.NewCheckedSearch(block, 0, nil) },
		"anonymous findprovs": func() finding { return n.NewCheckedSearch(block, 0, nil).ByRange(reader.chart()) },
	} {
		if missed := w.misses(search); missed > 0 {
			w.Errorf("%s misses the true provider %d times in 50", kind, missed)
		}
	}
}

// The lease's first leaf has a floor, which owners drop when they plant it again.
func (c *citizen) announceUnderCrookedLease(block Fingerprint) {
	tree := plant(listOf([]Fingerprint{block}))
	run := c.signedAs(runKind, time.Second, tree)
	id := NewNotary(c).idOf(run)
	crooked := &branch{count: 1, to: 1, floor: 1, list: listOf([]Fingerprint{id})}
	crooked.climb(nil)
	c.putEverywhere(&pb.Parcel{
		Runs:  []*pb.Excerpt{{Statement: run, Slices: []*pb.Slice{tree.cut(0, 1)}}},
		Lease: &pb.Excerpt{Statement: c.signedAs(leaseKind, time.Hour, crooked), Slices: []*pb.Slice{crooked.cut(0, 1)}},
	})
}

func TestACrookedLeaseHidesNoOtherProvider(t *testing.T) {
	w := newWorld(t, 21, 12)
	blocks := w.blocks(2000)
	w.members[0].provide(blocks, false)
	w.members[1].announceUnderCrookedLease(blocks[0])
	w.wantFound(blocks[0], w.members[2])
}

// Each leaf is a true slice, but the second's floor is not the first's last position. Owners join the two.
func TestACrookedFloorHidesNoOtherProvider(t *testing.T) {
	w := newWorld(t, 22, 12)
	blocks := w.blocks(2000)
	block, hostile := blocks[0], w.members[1]
	w.members[0].provide(blocks, false)
	var first []Fingerprint
	for i := range uint64(leafSize - 1) {
		first = append(first, Fingerprint(append(bigEndian(block.Position()-leafSize+i), 0, 0)))
	}
	left := &pb.Slice{Fingerprints: listOf(append(first, block))}
	right := &pb.Slice{Leaf: 1, Floor: block.Position() - 5, Fingerprints: append(bigEndian(block.Position()+1), 0, 0)}
	hashOf := func(s *pb.Slice) []byte {
		sum := sha256.Sum256(slices.Concat([]byte{0}, bigEndian(s.Floor), s.Fingerprints))
		return sum[:]
	}
	left.Edges, right.Edges = hashOf(right), hashOf(left)
	tree, err := openSlice(leafSize+1, left)
	w.check(err)
	hostile.putEverywhere(&pb.Parcel{Runs: []*pb.Excerpt{{Statement: hostile.signedAs(runKind, time.Hour, tree), Slices: []*pb.Slice{left, right}}}})
	w.wantFound(block, w.members[2])
}

func TestACrookedLeaseKeepsNoOtherProviderListed(t *testing.T) {
	w := newWorld(t, 23, 12)
	publisher, hostile, block := w.members[0], w.members[1], w.blocks(1)[0]
	publisher.provide([]Fingerprint{block}, false)
	old := publisher.frozen()
	w.check(publisher.publisher.Withdraw([]Fingerprint{block}))
	publisher.pass(3 * time.Minute)
	hostile.announceUnderCrookedLease(w.blocks(1)[0])
	// Only the liars have this run, so the honest owner is asked for its publisher's lease too.
	tree := plant(listOf([]Fingerprint{block}))
	run := &pb.Excerpt{Statement: hostile.signedAs(runKind, time.Hour, tree), Slices: []*pb.Slice{tree.cut(0, 1)}}
	_, err := old.Accept(everywhere, putOf(&pb.Parcel{Publisher: []byte("1"), Runs: []*pb.Excerpt{run}}).GetPut())
	w.check(err)
	listed := 0
	for range 50 {
		r := w.read(NewNotary(w.members[2]).NewCheckedSearch(block, 0, nil), allBut(w.owners(block)[0], old))
		if slices.Contains(r.found, "0") {
			listed++
		}
	}
	if listed > 0 {
		t.Errorf("the provider that has withdrawn is listed %d times in 50", listed)
	}
}

func TestOtherBlocksAtItsPositionHideNoProvider(t *testing.T) {
	w := newWorld(t, 24, 66)
	block := w.blocks(1)[0]
	w.members[0].provide([]Fingerprint{block}, false)
	twin := block
	twin[fingerprintSize-1]++
	for _, hostile := range w.members[2:] {
		hostile.provide([]Fingerprint{twin}, false)
	}
	if missed := w.misses(func() finding { return NewNotary(w.members[1]).NewSearch(block, math.MaxInt, nil) }); missed > 0 {
		t.Errorf("a fetch misses the only provider %d times in 50", missed)
	}
}

func TestManyFalseProvidersHideNoneFromAGuess(t *testing.T) {
	w := newWorld(t, 25, 2+maxProviders+8)
	blocks := w.near(w.blocks(1)[0], 20, 500)
	w.members[0].provide(blocks, false)
	for _, hostile := range w.members[2:] {
		hostile.provide(blocks[:1], false)
	}
	missed := 0
	for range 50 {
		s := byRange["hints"](w.members[1], blocks[0])
		found := w.read(s, nil).found
		if s.HoldsBack() {
			s.Insist()
			found = append(found, w.read(s, nil).found...)
		}
		if !slices.Contains(found, "0") {
			missed++
		}
	}
	if missed > 0 {
		t.Errorf("an anonymous read misses the true provider %d times in 50", missed)
	}
}

func TestACrookedLeaseKeepsNoNewOwnerFromCatchingUp(t *testing.T) {
	w := newWorld(t, 26, 3)
	blocks := w.blocks(10)
	w.members[1].announceUnderCrookedLease(w.blocks(1)[0])
	w.members[0].provide(blocks, false)
	newcomer := w.add()
	var err error
	for range 3 {
		for _, neighbour := range w.members[:3] {
			err = newcomer.index.CatchUp(neighbour.cert.Peer, everywhere, neighbour.call)
		}
	}
	if !newcomer.shows(blocks[0], w.members[0]) {
		t.Errorf("a new owner lacks an honest publisher's blocks: %v", err)
	}
}

// The owners all hold the same, which is a slice of every run in a network of a thousand publishers.
func TestOneFloodHidesNoArchiveInALargeNetwork(t *testing.T) {
	w := newWorld(t, 27, 1003)
	x, block := w.members[2].index, w.blocks(1)[0]
	announce := func(c *citizen, runs ...[]Fingerprint) {
		for some := range slices.Chunk(runs, parcelRuns) {
			p := &pb.Parcel{Publisher: []byte(c.cert.Peer)}
			for _, blocks := range some {
				slices.SortFunc(blocks, compareFingerprints)
				tree := plant(listOf(blocks))
				p.Runs = append(p.Runs, &pb.Excerpt{Statement: c.signedAs(runKind, worldLifetime, tree), Slices: []*pb.Slice{tree.cut(0, tree.to)}})
			}
			_, err := x.Accept(everywhere, putOf(p).GetPut())
			w.check(err)
		}
	}
	announce(w.members[0], slices.Collect(slices.Chunk(append(w.blocks(1219), block), 1))...) // as many runs as 40 million blocks have
	for _, c := range w.members[3:] {
		announce(c, slices.Collect(slices.Chunk(w.blocks(20), 1))...)
	}
	guess := func() bool {
		answers := map[string][]byte{}
		r := w.read(byRange["hints"](w.members[2], block), func(_ *citizen, q records.Query, _ []byte) []byte {
			var request pb.RecordsRequest
			w.check(proto.Unmarshal(q.Payload, &request))
			request.Place = 0
			query := encoded(&request)
			if answers[string(query)] == nil {
				answers[string(query)], _ = x.Answer(q.Key, query)
			}
			return answers[string(query)]
		})
		return slices.Contains(r.found, "0")
	}
	if !guess() {
		t.Fatal("it is not found without a flood")
	}
	announce(w.members[1], w.near(block, 30, 2*surveyEntries))
	for range 2 {
		if !guess() {
			t.Error("an anonymous read misses the archive")
		}
	}
}
