package roster

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps certificates ended when a restored authority begins an edition without their endings.

// earlier is verified pages of earlier editions, and the latest ending in them for each peer.
type earlier struct {
	pages   []*pb.Signed
	endings map[peer.ID]*pb.Ending
}

// OpenPage returns what one page says, if the authority has signed it.
func OpenPage(authority peer.ID, s *pb.Signed) (*pb.RosterPage, error) {
	if err := verify(authority, s); err != nil {
		return nil, err
	}
	p := new(pb.RosterPage)
	return p, proto.Unmarshal(s.Payload, p)
}

func endingsIn(verified *pb.Signed) []*pb.Ending {
	var p pb.RosterPage
	_ = proto.Unmarshal(verified.Payload, &p) // the authority has encoded it
	return p.Endings
}

// covers reports whether e, which may be nil, ends all that other does.
func covers(e, other *pb.Ending) bool {
	return e.GetRevoked() || !other.GetRevoked() && e.GetAt() >= other.GetAt()
}

// ending returns nil for a peer that has none.
func (r *Roster) ending(id peer.ID) *pb.Ending {
	if covers(r.endings[id], r.earlier.endings[id]) {
		return r.endings[id]
	}
	return r.earlier.endings[id]
}

// succeeding returns a new edition with what it must keep of the last. A restored authority may
// have lost any ending. Others drop leavings once they are old, but a revocation is for good.
func (r *Roster) succeeding(last *Roster) *Roster {
	pages := slices.Concat(last.earlier.pages, last.pages)
	if r.restored {
		return r.keeping(pages)
	}
	overlooked := func(e *pb.Ending) bool { return e.Revoked && !r.Revoked(peer.ID(e.Peer)) }
	return r.keeping(slices.DeleteFunc(pages, func(s *pb.Signed) bool { return !slices.ContainsFunc(endingsIn(s), overlooked) }))
}

// keeping returns the roster with those of the verified pages that end more than it does.
func (r *Roster) keeping(pages []*pb.Signed) *Roster {
	next := *r
	next.earlier = earlier{endings: map[peer.ID]*pb.Ending{}}
	for _, s := range pages {
		needed := false
		for _, e := range endingsIn(s) {
			if id := peer.ID(e.Peer); !covers(next.ending(id), e) {
				next.earlier.endings[id], needed = e, true
			}
		}
		if needed {
			next.earlier.pages = append(next.earlier.pages, s)
		}
	}
	return &next
}

// Restored reports whether the authority may have lost endings, and takes them back.
func (r *Roster) Restored() bool { return r.restored }

// Overlooked returns the pages of earlier editions with endings that the authority has yet to take back.
func (r *Roster) Overlooked() []*pb.Signed { return r.keeping(r.earlier.pages).earlier.pages }

// Keep returns the copy with the endings of saved pages. It passes over those that none of the
// signers has signed.
func (c Copy) Keep(pages []*pb.Signed, signers []peer.ID) Copy {
	pages = slices.DeleteFunc(slices.Clone(pages), func(s *pb.Signed) bool {
		return !slices.ContainsFunc(signers, func(signer peer.ID) bool { return verify(signer, s) == nil })
	})
	if len(pages) == 0 {
		return c
	}
	kept := c.whole.keeping(slices.Concat(c.whole.earlier.pages, pages))
	if c.latest == c.whole {
		c.latest = kept
	}
	c.whole = kept
	return c
}
