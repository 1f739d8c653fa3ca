package roster

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps certificates ended when a restored authority begins an edition without their endings.

// earlier is verified pages of earlier editions, and the latest ending in them for each peer.
type earlier struct {
	pages   []*pb.Signed
	endings map[peer.ID]*pb.Ending
}

// Endings returns those in one page, if the authority has signed it.
func Endings(authority peer.ID, s *pb.Signed) ([]*pb.Ending, error) {
	key, err := authority.ExtractPublicKey()
	if err != nil {
		return nil, err
	}
	if ok, _ := key.Verify(signedBytes(authority, s.GetPayload()), s.GetSignature()); !ok {
		return nil, fmt.Errorf("a page of the roster is %w", cert.ErrForged)
	}
	return endingsIn(s), nil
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

// Overlooked returns the pages of earlier editions with endings that the authority has yet to take back.
func (r *Roster) Overlooked() []*pb.Signed { return r.keeping(r.earlier.pages).earlier.pages }

// Keep takes saved pages for their endings. It passes over those that none of the signers has signed.
func (c *Copy) Keep(pages []*pb.Signed, signers []peer.ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	pages = slices.DeleteFunc(slices.Clone(pages), func(s *pb.Signed) bool {
		return !slices.ContainsFunc(signers, func(signer peer.ID) bool {
			_, err := Endings(signer, s)
			return err == nil
		})
	})
	if r := c.current.Load(); len(pages) > 0 && r == c.latest {
		c.latest = r.keeping(slices.Concat(r.earlier.pages, pages))
		c.current.Store(c.latest)
	}
}
