package catalogue

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// fewPositions are so few that ranges and fingerprints keep meeting at their ends.
var fewPositions = []uint64{0, 1, 2, 3, 4, 1 << 63, 1<<63 + 1, math.MaxUint64 - 2, math.MaxUint64 - 1, math.MaxUint64}

func anyRanges(random *rand.Rand, positions []uint64) (ranges Ranges) {
	for range random.IntN(4) {
		ranges = ranges.Union(arc(positions[random.IntN(len(positions))], positions[random.IntN(len(positions))]))
	}
	return ranges
}

func TestRangesAreSets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		a, b := anyRanges(random, fewPositions), anyRanges(random, fewPositions)
		parsed, err := parseRanges(a.Flat())
		if err != nil || !slices.Equal(parsed, a) {
			t.Fatalf("%v comes back as %v: %v", a, parsed, err)
		}
		for _, at := range append(fewPositions, 5, 1<<62) {
			x, y := a.has(at), b.has(at)
			if a.Union(b).has(at) != (x || y) || a.intersect(b).has(at) != (x && y) || a.Minus(b).has(at) != (x && !y) {
				t.Fatalf("%v and %v are combined wrongly at %d", a, b, at)
			}
		}
	}
}

// Named keys may share a position, and be shorter or longer than one.
func TestARingAgreesWithRoutingOnWhoOwnsWhat(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		k := 1 + random.IntN(7)
		var members []*cert.Certificate
		for i := range 1 + random.IntN(12) {
			key := append(bigEndian(fewPositions[random.IntN(len(fewPositions))]), byte(i))
			members = append(members, &cert.Certificate{Key: cert.Key(key[:max(1, 9-random.IntN(12)%9)]), Peer: "p"})
		}
		r := newRing(k, slices.Clone(members))
		for _, at := range append(fewPositions, 5, 1<<62) {
			want := core.Window(k, r.members, KeyAt(at))
			owners, further := r.ownersAt(at)
			last, _ := r.ownersAt(at + further)
			differs := func(m *cert.Certificate) bool {
				owns := slices.Contains(want, m)
				return slices.Contains(owners, m) != owns || slices.Contains(last, m) != owns || r.stretch(m).has(at) != owns
			}
			if slices.ContainsFunc(r.members, differs) {
				t.Fatalf("with k=%d, the owners of %x among %v are not %v", k, at, r.members, want)
			}
		}
	}
}

// crowdedList has many fingerprints at each of its positions, so that those span leaves.
func crowdedList(random *rand.Rand, count int) (l list, positions []uint64) {
	positions = slices.Clone(fewPositions)
	for range count / (1 + random.IntN(40)) {
		positions = append(positions, random.Uint64())
	}
	var all []Fingerprint
	for i := range count {
		all = append(all, Fingerprint(append(bigEndian(positions[random.IntN(len(positions))]), byte(i>>8), byte(i))))
	}
	slices.SortFunc(all, compareFingerprints)
	return listOf(all), positions
}

// A run goes from one shelf to the next, which each keep less of it.
func TestASliceProvesAllOfItsRangesWhereverItIsCut(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for range 400 {
		all, positions := crowdedList(random, 1+random.IntN(1<<random.IntN(11)))
		tree := plant(all)
		run := &pb.Statement{Count: uint32(all.len()), Root: tree.root()}
		branches, ranges := []*branch{tree}, everywhere
		for range 3 {
			db, covered := database{new(ordered.Memory)}, Ranges{}
			var batch ordered.Batch
			for _, b := range branches {
				shelve(&batch, shelfmark{}, b, ranges)
			}
			_ = db.Write(&batch)
			ranges, branches = ranges.Minus(anyRanges(random, positions)), nil
			e, err := db.excerpt(shelfmark{}, run, ranges, allLeaves)
			if err != nil {
				t.Fatal(err)
			}
			for _, s := range e.Slices {
				b, err := openSlice(all.len(), s)
				if err != nil || !bytes.Equal(b.root(), run.Root) || b.list.count(b.cover()) != all.count(b.cover()) {
					t.Fatalf("a slice of %d from leaf %d is wrong, or claims more than it has: %v", all.len(), s.Leaf, err)
				}
				branches, covered = append(branches, b), covered.Union(b.cover())
			}
			if !covered.includes(ranges) || db.touches(shelfmark{}, ranges) != (all.count(ranges) > 0) {
				t.Fatalf("the slices for %v cover %v", ranges, covered)
			}
		}
	}
}

// Whatever climbs to a tree's root is a true slice of it.
func FuzzSlice(f *testing.F) {
	all, _ := crowdedList(rand.New(rand.NewPCG(7, 8)), 5*leafSize+3)
	tree := plant(all)
	for from := range tree.to {
		for to := from + 1; to <= tree.to; to++ {
			s := tree.cut(from, to)
			f.Add(s.Leaf, s.Floor, s.Fingerprints, s.Edges)
			f.Add(s.Leaf+1, s.Floor, s.Fingerprints, s.Edges)
			f.Add(s.Leaf, s.Floor-1, s.Fingerprints, s.Edges)
			f.Add(s.Leaf, s.Floor, s.Fingerprints[fingerprintSize:], s.Edges)
		}
	}
	f.Fuzz(func(t *testing.T, leaf uint32, floor uint64, fingerprints, edges []byte) {
		s := &pb.Slice{Leaf: leaf, Floor: floor, Fingerprints: fingerprints, Edges: edges}
		b, err := openSlice(all.len(), s)
		if err == nil && bytes.Equal(b.root(), tree.root()) && !proto.Equal(s, tree.cut(b.from, b.to)) {
			t.Fatalf("a false slice has the root: %v", s)
		}
	})
}
