package catalogue

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/memo"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is what a publisher signs, and what that means. Owners and readers share it.

// A kind is the domain of a statement's signature.
type kind string

const (
	runKind   kind = "skipstone/run/1"
	leaseKind kind = "skipstone/lease/1"
)

var errAhead = errors.New("it is from the future or would live too long, or a clock is wrong")

// A Notary signs and verifies statements. It is safe for concurrent use if its member is.
type Notary struct {
	member   records.Member
	verified *memo.Cache[struct{}]
}

// NewNotary returns the notary of a member.
func NewNotary(m records.Member) *Notary { return &Notary{m, memo.New[struct{}](4096)} }

func (n *Notary) now() int64 { return n.member.Now().UnixMilli() }

func (n *Notary) signedBytes(k kind, s *pb.Statement) []byte {
	b := []byte(k)
	for _, field := range []uint64{s.Number, uint64(s.Expires), uint64(s.Count), s.Since} {
		b = binary.BigEndian.AppendUint64(b, field)
	}
	var first byte
	if s.First {
		first = 1
	}
	return slices.Concat(b, []byte{first}, s.Root, []byte(n.member.Self().Network))
}

// idOf returns the fingerprint by which leases and offers name a run.
func (n *Notary) idOf(run *pb.Statement) Fingerprint {
	return FingerprintOf(n.signedBytes(runKind, run))
}

// sign completes a draft for a tree.
func (n *Notary) sign(k kind, draft *pb.Statement, tree *branch) (err error) {
	draft.Count, draft.Root = uint32(tree.count), tree.root()
	draft.Signature, err = n.member.Sign(n.signedBytes(k, draft))
	return err
}

// An excerpt has been verified.
type excerpt struct {
	*pb.Statement
	branches []*branch
}

// open verifies an excerpt, but not that it is still live. The slack is how far its
// publisher's clock may be ahead.
func (n *Notary) open(k kind, by *cert.Certificate, e *pb.Excerpt, slack time.Duration) (excerpt, error) {
	s, latest := e.GetStatement(), n.member.Now().Add(slack)
	if s == nil || len(s.Root) != sha256.Size || s.Count > MaxRun || len(e.Slices) > maxRanges || records.Padded(by, s.Signature) {
		return excerpt{}, fmt.Errorf("%w: a statement is malformed", cert.ErrForged)
	}
	if s.Number > uint64(latest.UnixMicro()) || s.Expires > endOfMemory(s) {
		return excerpt{}, errAhead
	}
	signed := n.signedBytes(k, s)
	claim := sha256.Sum256(slices.Concat(signed, []byte(by.Peer), s.Signature))
	if _, known := n.verified.Get(claim); !known {
		if !n.member.Verify(by, signed, s.Signature) {
			return excerpt{}, cert.ErrForged
		}
		n.verified.Add(claim, &struct{}{})
	}
	s.ProtoReflect().SetUnknown(nil) // nobody signed those
	opened := excerpt{Statement: s}
	for _, slice := range e.Slices {
		b, err := openSlice(int(s.Count), slice)
		if err != nil || !bytes.Equal(b.root(), s.Root) {
			return excerpt{}, errSlice // which may be the signer's doing, and so is no proof of a forgery
		}
		opened.branches = append(opened.branches, b)
	}
	return opened, nil
}

// endOfMemory returns when a statement and all before it have expired.
func endOfMemory(s *pb.Statement) int64 {
	return int64(s.Number/1000) + records.MaxLifetime.Milliseconds()
}

// has reports whether the excerpt shows a fingerprint.
func (e excerpt) has(f Fingerprint) bool {
	return slices.ContainsFunc(e.branches, func(b *branch) bool {
		_, found := b.list.find(f)
		return found
	})
}

// A lease is whole and immutable. Nil stands for none.
type lease struct {
	*pb.Statement
	tree *branch
}

// leaseOf returns the lease that an excerpt has, if it has it whole.
func leaseOf(e *pb.Excerpt) (*lease, error) {
	var ids list
	for _, s := range e.Slices {
		ids = append(ids, s.GetFingerprints()...)
	}
	if len(ids) != fingerprintSize*int(e.Statement.GetCount()) || ids.len() > maxRuns || len(e.Slices) > 1 {
		return nil, fmt.Errorf("a lease must come whole, and list at most %d runs", maxRuns)
	}
	l := &lease{e.Statement, plant(ids)}
	if !bytes.Equal(l.tree.root(), l.GetRoot()) {
		return nil, errSlice
	}
	return l, nil
}

func (l *lease) number() uint64 {
	if l == nil {
		return 0
	}
	return l.Number
}

func (l *lease) size() int64 {
	if l == nil {
		return 0
	}
	return int64(len(l.tree.list))
}

func (l *lease) whole() *pb.Excerpt {
	e := &pb.Excerpt{Statement: l.Statement}
	if l.Count > 0 {
		e.Slices = []*pb.Slice{l.tree.cut(0, l.tree.to)}
	}
	return e
}

// naming returns the part of the lease that lists a run.
func (l *lease) naming(id Fingerprint) *pb.Excerpt {
	i, _ := l.tree.list.find(id)
	return &pb.Excerpt{Statement: l.Statement, Slices: []*pb.Slice{l.tree.cut(i/leafSize, i/leafSize+1)}}
}

// judges reports whether the lease speaks of the run that has a number. It does not of later
// runs, so new blocks need no lease, nor of those that its publisher made before it lost its catalogue.
func (l *lease) judges(run uint64) bool { return l != nil && l.Since <= run && run < l.Number }

// ends reports whether the lease rules a run out.
func (l *lease) ends(run uint64, id Fingerprint) bool {
	if !l.judges(run) {
		return false
	}
	_, listed := l.tree.list.find(id)
	return !listed
}

// expiry returns until when a run is live under the lease, which is zero if that has ended it.
func (l *lease) expiry(run *pb.Statement, id Fingerprint) int64 {
	switch {
	case l.ends(run.Number, id):
		return 0
	case l.judges(run.Number):
		return max(run.Expires, l.Expires)
	}
	return run.Expires
}

// live reports whether a publisher's announcement that expires at a given time counts now.
func (n *Notary) live(by *cert.Certificate, expires int64) bool {
	now := n.member.Now()
	verdict := n.member.Check(by, now)
	if verdict.Ended() || expires <= now.UnixMilli() {
		return false
	}
	// Otherwise it was made after the certificate had run out.
	return verdict.Live() || expires <= verdict.Since.Add(records.MaxLifetime+records.OwnerSlack).UnixMilli()
}
