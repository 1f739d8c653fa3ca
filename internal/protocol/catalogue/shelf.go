package catalogue

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps trees, or parts of them, in the database, and cuts slices from them.

var errDamaged = errors.New("a stored run is damaged")

func (m shelfmark) hashKey(n node) []byte {
	return append(hashes.key(m.bytes()), byte(n.level), byte(n.index>>8), byte(n.index))
}

func (m shelfmark) leafKey(b *branch, i int) []byte {
	return binary.BigEndian.AppendUint16(leaves.key(m.bytes(), bigEndian(b.span(i).Last)), uint16(i))
}

// newLeaves counts those that shelve would add to a tree that is stored for the covered ranges.
func (db database) newLeaves(m shelfmark, b *branch, ranges, covered Ranges) (n int64) {
	for i := b.from; i < b.to; i++ {
		var there []byte
		if ranges.meets(b.span(i)) && covered.meets(b.span(i)) {
			there, _ = db.Get(m.leafKey(b, i)) // one that cannot be read is as good as new
		}
		if ranges.meets(b.span(i)) && there == nil {
			n++
		}
	}
	return n
}

// shelve stores those leaves of a branch that are needed for some ranges, and the hashes for their proofs.
func shelve(batch *ordered.Batch, m shelfmark, b *branch, ranges Ranges) {
	var value []byte
	next := make([]int, len(b.rows)) // the first node of each level that is not stored yet
	for i := b.from; i < b.to; i++ {
		span := b.span(i)
		if !ranges.meets(span) {
			continue
		}
		floor, l := b.leaf(i)
		value = append(binary.BigEndian.AppendUint64(value[:0], floor), l...)
		batch.Put(m.leafKey(b, i), value)
		for level, r := range b.rows[:len(b.rows)-1] {
			pair := i >> level &^ 1
			for index := max(pair, next[level]); index < min(pair+2, r.from+len(r.hashes)); index++ {
				batch.Put(m.hashKey(node{level, index}), b.hash(node{level, index}))
			}
			next[level] = pair + 2
		}
	}
}

// A storedLeaf is valid only while it is being visited.
type storedLeaf struct {
	key   []byte
	index int
	span  Range
	list  list
}

func (l storedLeaf) neededFor(ranges Ranges) bool {
	if l.index == 0 {
		l.span.First = 0
	}
	return ranges.meets(l.span)
}

// eachLeaf visits the stored leaves that are needed for a range, until visit returns false.
func (db database) eachLeaf(m shelfmark, r Range, visit func(storedLeaf) bool) (damage error) {
	prefix := leaves.key(m.bytes())
	err := db.Scan(leaves.key(m.bytes(), bigEndian(r.First)), ordered.End(prefix), func(key, value []byte) bool {
		if len(key) != len(prefix)+10 || len(value) < 8 {
			damage = errDamaged
			return false
		}
		span := Range{binary.BigEndian.Uint64(value), binary.BigEndian.Uint64(key[len(prefix):])}
		leaf := storedLeaf{key, int(binary.BigEndian.Uint16(key[len(prefix)+8:])), span, value[8:]}
		return (span.First <= r.Last || leaf.index == 0) && visit(leaf) && span.Last <= r.Last
	})
	return errors.Join(err, damage)
}

// read returns a tree's fingerprints in some ranges.
func (db database) read(m shelfmark, ranges Ranges) (all list, err error) {
	for _, r := range ranges {
		err = errors.Join(err, db.eachLeaf(m, r, func(leaf storedLeaf) bool {
			all = append(all, leaf.list.within(r)...)
			return true
		}))
	}
	return all, err
}

// touches reports whether a tree has a fingerprint in some ranges. One that cannot be read may.
func (db database) touches(m shelfmark, ranges Ranges) (found bool) {
	for _, r := range ranges {
		err := db.eachLeaf(m, r, func(leaf storedLeaf) bool {
			found = len(leaf.list.within(r)) > 0
			return !found
		})
		if found || err != nil {
			return true
		}
	}
	return false
}

// excerpt returns the slices of a run that cover some ranges, or nil if they have more than so many leaves.
func (db database) excerpt(m shelfmark, run *pb.Statement, ranges Ranges, maxLeaves int) (*pb.Excerpt, error) {
	e := &pb.Excerpt{Statement: run}
	next := -1 // the leaf that would go on with the last slice
	for _, r := range ranges {
		err := db.eachLeaf(m, r, func(leaf storedLeaf) bool {
			if leaf.index < next {
				return true
			}
			if leaf.index > next {
				e.Slices = append(e.Slices, &pb.Slice{Leaf: uint32(leaf.index), Floor: leaf.span.First})
			}
			last := e.Slices[len(e.Slices)-1]
			last.Fingerprints, next = append(last.Fingerprints, leaf.list...), leaf.index+1
			maxLeaves--
			return maxLeaves >= 0
		})
		if err != nil || maxLeaves < 0 {
			return nil, err
		}
	}
	for _, s := range e.Slices {
		for _, n := range edgesOf(int(run.Count), int(s.Leaf), int(s.Leaf)+leavesOf(list(s.Fingerprints).len())) {
			edge, err := db.Get(m.hashKey(n))
			if edge == nil {
				return nil, errors.Join(errDamaged, err)
			}
			s.Edges = append(s.Edges, edge...)
		}
	}
	return e, nil
}

// proof is excerpt for another's run. A hostile publisher can sign leaves that do not join, and
// what does not verify must not leave an honest owner: it would take the place of what does.
func (db database) proof(m shelfmark, run *pb.Statement, ranges Ranges, maxLeaves int) (*pb.Excerpt, error) {
	e, err := db.excerpt(m, run, ranges, maxLeaves)
	if len(e.GetSlices()) > len(ranges) {
		return nil, errDamaged
	}
	for _, s := range e.GetSlices() {
		if b, err := openSlice(int(run.Count), s); err != nil || !bytes.Equal(b.root(), run.Root) {
			return nil, errDamaged
		}
	}
	return e, err
}

// allLeaves is no limit for an excerpt.
const allLeaves = math.MaxInt

// unshelve deletes the leaves that are not needed for the ranges to keep. The hashes go only with the last.
func (db database) unshelve(batch *ordered.Batch, m shelfmark, keep Ranges) error {
	err := db.eachLeaf(m, everywhere[0], func(leaf storedLeaf) bool {
		if !leaf.neededFor(keep) {
			batch.Delete(leaf.key)
		}
		return true
	})
	if err != nil || len(keep) > 0 {
		return err
	}
	return db.each(hashes.key(m.bytes()), func(rest, _ []byte) error {
		batch.Delete(hashes.key(m.bytes(), rest))
		return nil
	})
}
