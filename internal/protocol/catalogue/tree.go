package catalogue

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the Merkle tree of a run or a lease. Leaves and nodes have the prefixes of RFC 6962,
// and a node without a sibling rises unchanged. A leaf's hash also covers the last position before
// it, so a slice proves by itself that it has all fingerprints of a range.

// leafSize weighs the bytes of a reader's proof against the hashes that an owner stores.
const leafSize = 32

var errSlice = errors.New("a slice does not fit its tree")

type hash = [sha256.Size]byte

// A node is a place in a tree, whose leaves are at level 0.
type node struct{ level, index int }

func leavesOf(count int) int { return (count + leafSize - 1) / leafSize }

// edgesOf returns the nodes that it takes to climb from some leaves to the root.
func edgesOf(count, from, to int) (edges []node) {
	for level, width := 0, leavesOf(count); width > 1; level++ {
		if from%2 == 1 {
			edges = append(edges, node{level, from - 1})
		}
		if to%2 == 1 && to < width {
			edges = append(edges, node{level, to})
		}
		from, to, width = from/2, (to+1)/2, (width+1)/2
	}
	return edges
}

// A branch is a slice of a tree, with all hashes from its leaves up to the root.
type branch struct {
	count    int // of the whole tree
	from, to int // its leaves
	floor    uint64
	list     list
	rows     []row
}

// A row is the hashes of neighbouring nodes.
type row struct {
	from   int
	hashes []hash
}

// plant returns the whole tree of a sorted list.
func plant(l list) *branch {
	b := &branch{count: l.len(), to: leavesOf(l.len()), list: l}
	b.climb(nil)
	return b
}

// openSlice checks a slice's shape, and climbs it. The caller compares the root.
func openSlice(count int, s *pb.Slice) (*branch, error) {
	l, from := list(s.GetFingerprints()), int(min(s.GetLeaf(), MaxRun))
	b := &branch{count: count, from: from, to: from + leavesOf(l.len()), floor: s.GetFloor(), list: l}
	if len(l) == 0 || b.to > leavesOf(count) || len(l) != fingerprintSize*(min(count, b.to*leafSize)-from*leafSize) {
		return nil, errSlice
	}
	if len(s.Edges) != sha256.Size*len(edgesOf(count, b.from, b.to)) || !l.sorted() || b.floor > l.position(0) {
		return nil, errSlice
	}
	b.climb(s.Edges)
	return b, nil
}

// climb takes edges in the order of edgesOf.
func (b *branch) climb(edges []byte) {
	edge := func() (h hash) {
		h, edges = hash(edges), edges[sha256.Size:]
		return h
	}
	r, buffer := row{from: b.from}, make([]byte, 0, 9+leafSize*fingerprintSize)
	for i := b.from; i < b.to; i++ {
		floor, l := b.leaf(i)
		r.hashes = append(r.hashes, sha256.Sum256(append(binary.BigEndian.AppendUint64(append(buffer, 0), floor), l...)))
	}
	for width := leavesOf(b.count); width > 1; width = (width + 1) / 2 {
		if r.from%2 == 1 {
			r = row{r.from - 1, append([]hash{edge()}, r.hashes...)}
		}
		if len(r.hashes)%2 == 1 && r.from+len(r.hashes) < width {
			r.hashes = append(r.hashes, edge())
		}
		b.rows = append(b.rows, r)
		above := row{from: r.from / 2}
		for i := 0; i < len(r.hashes); i += 2 {
			parent := r.hashes[i]
			if i+1 < len(r.hashes) {
				parent = sha256.Sum256(append(append(append(buffer, 1), parent[:]...), r.hashes[i+1][:]...))
			}
			above.hashes = append(above.hashes, parent)
		}
		r = above
	}
	b.rows = append(b.rows, r)
}

// root is zero for an empty tree.
func (b *branch) root() []byte {
	if b.count == 0 {
		return make([]byte, sha256.Size)
	}
	return b.rows[len(b.rows)-1].hashes[0][:]
}

func (b *branch) hash(n node) []byte {
	r := b.rows[n.level]
	return r.hashes[n.index-r.from][:]
}

func (b *branch) leaf(i int) (floor uint64, l list) {
	from := (i - b.from) * leafSize
	floor = b.floor
	if from > 0 {
		floor = b.list.position(from - 1)
	}
	return floor, b.list.part(from, min(from+leafSize, b.list.len()))
}

// span returns the positions of which a leaf is needed to tell.
func (b *branch) span(i int) Range {
	floor, l := b.leaf(i)
	r := Range{floor, l.position(l.len() - 1)}
	if i == 0 {
		r.First = 0
	}
	if i == leavesOf(b.count)-1 {
		r.Last = math.MaxUint64
	}
	return r
}

// cover returns the positions at which the branch has every fingerprint. The leaves
// beside it may have further ones at its very ends.
func (b *branch) cover() Ranges {
	r := Range{b.span(b.from).First, b.span(b.to - 1).Last}
	var ends Ranges
	if b.from > 0 {
		ends = append(ends, Range{r.First, r.First})
	}
	if b.to < leavesOf(b.count) {
		ends = append(ends, Range{r.Last, r.Last})
	}
	return Ranges{r}.Minus(joined(ends))
}

// cut returns the slice of some of the branch's leaves.
func (b *branch) cut(from, to int) *pb.Slice {
	floor, _ := b.leaf(from)
	l := b.list.part((from-b.from)*leafSize, min((to-b.from)*leafSize, b.list.len()))
	s := &pb.Slice{Leaf: uint32(from), Floor: floor, Fingerprints: l}
	for _, n := range edgesOf(b.count, from, to) {
		s.Edges = append(s.Edges, b.hash(n)...)
	}
	return s
}
