package catalogue

import (
	"cmp"
	"iter"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file answers for a range. A publisher is in the answer whole or not at all, and the small
// come first, so one that floods a range pushes out only itself.

const (
	// surveyBytes leaves room for the rest of a reply.
	surveyBytes = core.MaxPayload - 1<<10
	// A publisher is left out that has more than maxHints blocks in the range, or three quarters of an answer in proofs.
	maxHints      = 1 << 10
	maxProofBytes = 48 << 10
	// maxSurveyed is the most proofs in an answer.
	maxSurveyed = 128
	// An answer reads at most so many entries, so many runs, and so many bytes of hints or proofs.
	surveyEntries = 1 << 13
	surveyRuns    = 1 << 14
	surveyReading = 16 * surveyBytes
)

// A share is one publisher's part in an answer.
type share struct {
	*account
	lot uint64
	// runs is nil if any of the account's may have a block in the range.
	runs  map[shelfmark]bool
	found *pb.Found
	bytes int
}

func (s *share) runCount() int { return cmp.Or(len(s.runs), int(s.Runs)) }

// cheapFirst sorts by cost times lot, so that no number of cheap ones always comes before a dearer one.
func cheapFirst(shares []*share, cost func(*share) int) {
	slices.SortFunc(shares, func(a, b *share) int { return cmp.Compare(a.lot*uint64(cost(a)), b.lot*uint64(cost(b))) })
}

// survey returns the hints or the proofs of a range, and whether it may have left a publisher out.
func (x *Index) survey(r Range, order salt, hints bool) (found *pb.Found, partial bool, err error) {
	shares, err := x.sharesOf(r)
	for _, s := range shares {
		s.lot = order.rank(s.contact.Peer)>>32 + 1
	}
	cheapFirst(shares, (*share).runCount)
	var whole []*share
	runs, reading := surveyRuns, surveyReading
	for _, s := range shares {
		if s.runCount() > runs || reading < 0 {
			partial = true
			continue
		}
		fits := x.fill(s, r, hints)
		runs, reading = runs-s.runCount(), reading-s.bytes
		if !fits {
			partial = true
		} else if s.bytes > 0 {
			whole = append(whole, s)
		}
	}
	cheapFirst(whole, func(s *share) int { return s.bytes })
	found, room := new(pb.Found), surveyBytes
	for _, s := range whole {
		if s.bytes > room || len(found.Parcels)+len(s.found.Parcels) > maxSurveyed {
			partial = true
			continue
		}
		room -= s.bytes
		found.Parcels, found.Hints = append(found.Parcels, s.found.Parcels...), append(found.Hints, s.found.Hints...)
	}
	return found, partial, err
}

// sharesOf returns the publishers that have entries in a range. If those are too many to read, it returns all.
func (x *Index) sharesOf(r Range) (shares []*share, err error) {
	runs, read := map[uint64]map[shelfmark]bool{}, 0
	err = x.db.eachEntry(r, func(m shelfmark) bool {
		if runs[m.account] == nil {
			runs[m.account] = map[shelfmark]bool{}
		}
		runs[m.account][m] = true
		read++
		return read <= surveyEntries
	})
	if read > surveyEntries {
		clear(runs)
		for _, a := range x.allAccounts() {
			runs[a.number] = nil
		}
	}
	for number, marks := range runs {
		if a := x.accountAt(number); a != nil {
			shares = append(shares, &share{account: a, runs: marks})
		}
	}
	return shares, err
}

// liveRuns yields the runs of a share that count now. What is wrong with one must hide no other.
func (x *Index) liveRuns(s *share) iter.Seq[*holding] {
	return func(yield func(*holding) bool) {
		var all []*holding
		if s.runs == nil {
			all, _ = x.holdingsOf(s.account)
		}
		for m := range s.runs {
			h, _ := x.holding(m)
			all = append(all, h)
		}
		for _, h := range all {
			if h != nil && x.serves(s.account, h.Statement, h.id) && !yield(h) {
				return
			}
		}
	}
}

// fill reads a share, and reports false if it is too large.
func (x *Index) fill(s *share, r Range, hints bool) (fits bool) {
	s.found = new(pb.Found)
	if hints {
		fits = x.fillHints(s, r)
	} else {
		fits = x.fillProofs(s, r)
	}
	s.bytes = proto.Size(s.found)
	return fits
}

func (x *Index) fillHints(s *share, r Range) (fits bool) {
	var prefixes []byte
	fits = true
	for h := range x.liveRuns(s) {
		_ = x.db.eachLeaf(h.mark, r, func(leaf storedLeaf) bool {
			for f := range slices.Chunk(leaf.list.within(r), fingerprintSize) {
				prefixes = append(prefixes, f[:entryPrefix]...)
			}
			fits = len(prefixes) <= maxHints*entryPrefix
			return fits
		})
		if !fits {
			break
		}
	}
	if len(prefixes) > 0 {
		s.found.Hints = []*pb.Hint{{Publisher: x.sealed(s.account), Prefixes: prefixes}}
	}
	return fits
}

func (x *Index) fillProofs(s *share, r Range) (fits bool) {
	room := maxProofBytes
	for h := range x.liveRuns(s) {
		proof, tooMany := x.proveRun(s.account, h, r, max(proofLeaves, room/(leafSize*fingerprintSize)))
		if tooMany {
			return false
		}
		if proof == nil {
			continue
		}
		if len(s.found.Parcels) == 0 {
			proof.Publisher = x.sealed(s.account)
		}
		s.found.Parcels, room = append(s.found.Parcels, proof), room-proto.Size(proof)
		if room < 0 || len(s.found.Parcels) > maxSurveyed*3/4 {
			return false
		}
	}
	return true
}
