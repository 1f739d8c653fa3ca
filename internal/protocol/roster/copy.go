package roster

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const domain = "skipstone/roster/1"

func signedBytes(authority peer.ID, payload []byte) []byte {
	return slices.Concat([]byte(domain), []byte(authority), payload)
}

// verify says why a page is not the authority's.
func verify(authority peer.ID, s *pb.Signed) error {
	key, err := authority.ExtractPublicKey()
	if err != nil {
		return err
	}
	ok, _ := key.Verify(signedBytes(authority, s.GetPayload()), s.GetSignature())
	if !ok {
		return fmt.Errorf("a page of the roster is %w", cert.ErrForged)
	}
	return nil
}

// A Copy is a member's roster, put together from pages that anyone may bring. It is immutable,
// and a method that changes nothing returns an equal one.
type Copy struct {
	authority peer.ID
	whole     *Roster
	// latest is whole, or a newer edition that still lacks some of its base. Half
	// a list would pass for evidence that the other half does not exist.
	latest *Roster
	// inherited says that whole is an earlier authority's.
	inherited bool
}

// NewCopy returns an empty copy of an authority's roster.
func NewCopy(authority peer.ID) Copy {
	empty := new(Roster)
	return Copy{authority: authority, whole: empty, latest: empty}
}

// Follow returns a copy that takes only another authority's pages. The roster that it has serves
// until theirs is whole.
func (c Copy) Follow(authority peer.ID) Copy {
	return Copy{authority: authority, whole: c.whole, latest: new(Roster), inherited: true}
}

// Inherit is [Copy.Add] for the pages of an earlier authority. They count only while the copy has
// none of its own authority's, which may be down after a rotation.
func (c Copy) Inherit(pages []*pb.Signed, former peer.ID) (Copy, error) {
	if c.Wanted() != (Mark{}) || len(pages) == 0 || verify(former, pages[0]) != nil {
		return c, fmt.Errorf("a page of the roster is %w", cert.ErrForged)
	}
	theirs, err := Copy{authority: former, whole: c.whole, latest: c.whole}.Add(pages)
	if theirs.whole != c.whole {
		c = theirs.Follow(c.authority)
	}
	return c, err
}

// With returns the roster with the authority's next pages.
func (r *Roster) With(authority peer.ID, pages []*pb.Signed) (*Roster, error) {
	c, err := Copy{authority: authority, whole: new(Roster), latest: r}.Add(pages)
	return c.latest, err
}

// Roster returns the newest roster that is whole.
func (c Copy) Roster() *Roster { return c.whole }

// Wanted returns the mark after which to ask for pages.
func (c Copy) Wanted() Mark { return c.latest.Mark() }

// Add returns the copy with the pages that come next, and passes over those that it has. At the
// first that the authority has not signed, or that leaves a gap, it stops and returns an error too.
func (c Copy) Add(signed []*pb.Signed) (_ Copy, err error) {
	onto, at := c.latest, c.latest.Mark()
	var pages []page
	for _, s := range signed {
		// It is copied without unknown fields, which nobody has signed.
		p := page{new(pb.RosterPage), &pb.Signed{Payload: s.GetPayload(), Signature: s.GetSignature()}}
		if proto.Unmarshal(s.GetPayload(), p.RosterPage) == nil && at.After(Mark{p.Edition, p.Number}) {
			continue
		}
		if err = verify(c.authority, s); err != nil {
			break
		}
		if p.Edition > at.Edition && p.Number == 0 {
			onto, pages, at = new(Roster), nil, Mark{Edition: p.Edition}
		}
		if at != (Mark{p.Edition, p.Number}) {
			err = fmt.Errorf("page %d of the roster comes out of turn", p.Number)
			break
		}
		pages = append(pages, p)
		at.Pages++
	}
	if len(pages) == 0 {
		return c, err
	}
	return c.advance(onto.amended(pages)), err
}

func (c Copy) advance(next *Roster) Copy {
	c.latest = next
	if len(next.pages) < next.base {
		return c
	}
	// A retired key must not revoke anyone for good, so its word ends with the next authority's.
	if c.inherited && next.restored || !c.inherited && next.edition != c.whole.edition {
		next = next.succeeding(c.whole)
	}
	return Copy{authority: c.authority, whole: next, latest: next}
}
