// Package catalogue is all that publishers, owners and readers decide about the announcements
// of blocks. It starts no goroutine and has no network or clock of its own: package dht drives
// it on a node, and the simulator drives the same code in virtual time.
//
// A publisher signs new blocks as a run: their sorted fingerprints under one Merkle root. A run
// stands by itself until it expires. A lease lists the runs that are live, which renews those and
// ends all others, so announcing again costs one lease. Runs are small enough to be made and sent
// whole, so removing a block costs one run and not the archive.
//
// A [Publisher] has a member's own runs, and takes them to their owners. An [Index] has an owner's
// slices of everybody's runs, and makes a reader's proof from them. A [Search] checks such proofs.
package catalogue

import (
	"bytes"
	"encoding/binary"
	"sort"

	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

var log = logging.Logger("skipstone/dht")

// Limits that all members share.
const (
	// MaxRun is the most blocks in a run.
	MaxRun = 1 << 15
	// MaxMessage is the most bytes in a request or a reply.
	MaxMessage = 1 << 20

	// maxRuns is how many live runs a publisher may have.
	maxRuns = 1 << 14
	// A message takes no further run once it has parcelBytes, or parcelRuns.
	parcelBytes = 256 << 10
	parcelRuns  = 256
	// maxOffered is how many runs a put asks about.
	maxOffered = 1 << 11
)

const fingerprintSize = 10

// A Fingerprint is the start of a block's key. Two blocks that share one have each other's
// providers, which takes 2^53 tries to bring about against an archive of 100 million.
type Fingerprint [fingerprintSize]byte

// FingerprintOf returns that of a multihash.
func FingerprintOf(multihash []byte) Fingerprint {
	return Fingerprint([]byte(records.KeyOf(multihash)))
}

// Position returns where the block lies on the ring, at its first place.
func (f Fingerprint) Position() uint64 { return binary.BigEndian.Uint64(f[:]) }

func compareFingerprints(a, b Fingerprint) int { return bytes.Compare(a[:], b[:]) }

// A list is fingerprints, joined. Those of a tree are sorted.
type list []byte

func listOf(fingerprints []Fingerprint) list {
	l := make(list, 0, len(fingerprints)*fingerprintSize)
	for _, f := range fingerprints {
		l = append(l, f[:]...)
	}
	return l
}

func (l list) len() int               { return len(l) / fingerprintSize }
func (l list) at(i int) Fingerprint   { return Fingerprint(l[i*fingerprintSize:]) }
func (l list) position(i int) uint64  { return binary.BigEndian.Uint64(l[i*fingerprintSize:]) }
func (l list) part(from, to int) list { return l[from*fingerprintSize : to*fingerprintSize] }

func (l list) sorted() bool {
	for i := 1; i < l.len(); i++ {
		if bytes.Compare(l.part(i-1, i), l.part(i, i+1)) >= 0 {
			return false
		}
	}
	return true
}

// find returns where a fingerprint is, or would be.
func (l list) find(f Fingerprint) (i int, found bool) {
	return sort.Find(l.len(), func(i int) int { return bytes.Compare(f[:], l.part(i, i+1)) })
}

// within returns those whose positions lie in a range.
func (l list) within(r Range) list {
	from := sort.Search(l.len(), func(i int) bool { return l.position(i) >= r.First })
	to := sort.Search(l.len(), func(i int) bool { return l.position(i) > r.Last })
	return l.part(from, to)
}

// count returns how many lie in some ranges.
func (l list) count(ranges Ranges) (n int) {
	for _, r := range ranges {
		n += l.within(r).len()
	}
	return n
}
