package adversary

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file makes false parcels out of genuine ones, and false receipts.

const (
	leafSize = 32
	// shardRanges is the most ranges that a put may have.
	shardRanges = 16
)

// alterations are the ways to spoil the first slice of a run, which has a fingerprint.
var alterations = []func(*pb.Excerpt, *pb.Slice){
	func(_ *pb.Excerpt, s *pb.Slice) { s.Fingerprints = s.Fingerprints[fingerprintSize:] },
	func(_ *pb.Excerpt, s *pb.Slice) { s.Fingerprints[fingerprintSize-1]++ },
	func(_ *pb.Excerpt, s *pb.Slice) {
		s.Fingerprints = slices.Concat(s.Fingerprints[fingerprintSize:], s.Fingerprints[:fingerprintSize])
	},
	func(_ *pb.Excerpt, s *pb.Slice) {
		s.Fingerprints = append(s.Fingerprints, bytes.Repeat([]byte{0xff}, fingerprintSize)...)
	},
	func(_ *pb.Excerpt, s *pb.Slice) { s.Leaf++ },
	func(_ *pb.Excerpt, s *pb.Slice) { s.Floor /= 2 },
	func(e *pb.Excerpt, _ *pb.Slice) { e.Statement.Count++ },
	func(e *pb.Excerpt, _ *pb.Slice) { e.Statement.Expires-- },
	// These still verify.
	func(e *pb.Excerpt, _ *pb.Slice) { e.Slices = nil },
	func(e *pb.Excerpt, s *pb.Slice) {
		slices.Reverse(e.Slices)
		e.Slices = append(e.Slices, s)
	},
}

// altered returns a proof of one run, spoilt in the i-th way.
func altered(proof *pb.Parcel, i uint64) *pb.Parcel {
	proof = proto.CloneOf(proof)
	run := proof.Runs[0]
	if run.Statement != nil && len(run.Slices[0].Fingerprints) >= fingerprintSize {
		alterations[i%uint64(len(alterations))](run, run.Slices[0])
	}
	return proof
}

// splices returns the strikes at some blocks of a genuine run. It needs the hoard's lock.
func (a *Adversary) splices(now time.Time, publisher []byte, run *pb.Excerpt, at []uint64) []Strike {
	genuine := &pb.Parcel{Publisher: publisher, Runs: []*pb.Excerpt{run}}
	var parcels []*pb.Parcel
	for i := range alterations {
		parcels = append(parcels, altered(genuine, uint64(i)))
	}
	for _, lease := range []*pb.Excerpt{ending(run, run.Statement.GetNumber()+1), run} {
		parcels = append(parcels, &pb.Parcel{Publisher: publisher, Lease: lease})
	}
	parcels = append(parcels, a.coalition.hoard.grafts(genuine)...)

	self := accomplice{coalition: a.coalition, self: a.self, now: now}
	own := putsOf(Crowded(self, at[0]), Unsorted(self, at[0]))
	return []Strike{{At: at, Puts: append(shards(genuine, at), putsOf(parcels...)...)}, {At: at[:1], Puts: own}}
}

// ending returns a lease that ends all before a number, under the signature of a run.
func ending(run *pb.Excerpt, number uint64) *pb.Excerpt {
	return &pb.Excerpt{Statement: &pb.Statement{Number: number, Root: make([]byte, sha256.Size), Signature: run.Statement.GetSignature()}}
}

// grafts swaps runs and leases between a publisher and another.
func (h *hoard) grafts(genuine *pb.Parcel) []*pb.Parcel {
	if h.other == nil {
		return nil
	}
	grafts := []*pb.Parcel{{Publisher: h.other.Publisher, Runs: genuine.Runs}, {Publisher: genuine.Publisher, Runs: h.other.Runs}}
	t, known := h.troves.Peek(string(h.other.Publisher))
	if known && len(t.leases) > 0 {
		grafts = append(grafts, &pb.Parcel{Publisher: genuine.Publisher, Lease: t.leases[len(t.leases)-1]})
	}
	return grafts
}

// shards put a genuine run for many single positions: a block's, so that the owner has something
// of the run, and others just beside it, so that what it lacks is in more pieces than a message has.
func shards(genuine *pb.Parcel, at []uint64) (puts []*pb.Put) {
	first := min(at[0], math.MaxUint64-4*shardRanges)
	for round := range uint64(2) {
		put := &pb.Put{Parcel: genuine}
		for i := range uint64(shardRanges) {
			position := first + 2*(round*shardRanges+i)
			put.Ranges = append(put.Ranges, position, position)
		}
		puts = append(puts, put)
	}
	return puts
}

func fingerprintAt(position uint64, suffix int) (f catalogue.Fingerprint) {
	binary.BigEndian.PutUint64(f[:], position)
	binary.BigEndian.PutUint16(f[8:], uint16(suffix))
	return f
}

func crowd(position uint64, count int) (blocks []catalogue.Fingerprint) {
	for i := range count {
		blocks = append(blocks, fingerprintAt(position, i))
	}
	return blocks
}

// Crowded returns a member's own valid run, which has three leaves of fingerprints at one position.
func Crowded(by records.Member, position uint64) *pb.Parcel {
	return Announce(by, time.Hour, crowd(position, 3*leafSize)...)
}

// Unsorted returns a member's own run of two leaves around a position. Each proves itself, but the second begins before the first.
func Unsorted(by records.Member, position uint64) *pb.Parcel {
	signer := &recorder{Member: by}
	parcel := Announce(signer, time.Hour, crowd(position, 2*leafSize)...)
	var leaves [2][]byte
	var hashes [2][sha256.Size]byte
	for leaf := range leaves {
		first := min(max(position, leafSize), math.MaxUint64-leafSize) - uint64(leaf)*leafSize/2
		for i := range uint64(leafSize) {
			f := fingerprintAt(first+i, leaf)
			leaves[leaf] = append(leaves[leaf], f[:]...)
		}
		hashes[leaf] = sha256.Sum256(append(make([]byte, 1+8), leaves[leaf]...)) // the prefix of a leaf, and a floor of 0
	}
	root, run := sha256.Sum256(slices.Concat([]byte{1}, hashes[0][:], hashes[1][:])), parcel.Runs[0]
	run.Statement.Signature, _ = by.Sign(bytes.Replace(signer.signed, run.Statement.Root, root[:], 1)) // a bad one is as good a lie
	run.Statement.Root = root[:]
	run.Slices = []*pb.Slice{{Leaf: 1, Fingerprints: leaves[1], Edges: hashes[0][:]}, {Fingerprints: leaves[0], Edges: hashes[1][:]}}
	return parcel
}

// A recorder keeps the last message that its member has signed.
type recorder struct {
	records.Member
	signed []byte
}

func (r *recorder) Sign(message []byte) ([]byte, error) {
	r.signed = message
	return r.Member.Sign(message)
}

// falsify has a receipt, by turns, own nothing, have lost all, have no room, or refuse the lease.
func falsify(receipt *pb.Receipt, turn uint64) {
	receipt.Epoch = turn
	switch turn % 5 {
	case 1:
		receipt.Duty = nil
	case 2:
		receipt.Standings = slices.Repeat([]*pb.Standing{{Lacks: Everywhere}}, len(receipt.Standings))
	case 3:
		receipt.Standings, receipt.Room = slices.Repeat([]*pb.Standing{{Lacks: Everywhere, Full: true}}, len(receipt.Standings)), 0
	case 4:
		receipt.Lease = 0
	}
}
