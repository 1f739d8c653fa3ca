package roster

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const domain = "skipstone/roster/1"

func signedBytes(authority peer.ID, payload []byte) []byte {
	return slices.Concat([]byte(domain), []byte(authority), payload)
}

// A Copy is a member's roster, put together from pages that anyone may bring. It is
// safe for concurrent use.
type Copy struct {
	current atomic.Pointer[Roster]

	mu        sync.Mutex
	authority peer.ID
	key       crypto.PubKey
	// latest is current, or a newer edition that still lacks some of its base. Half
	// a list would pass for evidence that the other half does not exist.
	latest *Roster
}

// NewCopy returns an empty copy of an authority's roster.
func NewCopy(authority peer.ID) (*Copy, error) {
	c := new(Copy)
	return c, c.Follow(authority, false)
}

// Follow has the copy take only another authority's pages. With keep, the roster that it has
// serves until theirs is whole.
func (c *Copy) Follow(authority peer.ID, keep bool) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.authority, c.latest = authority, new(Roster); !keep {
		c.current.Store(c.latest)
	}
	c.key, err = authority.ExtractPublicKey()
	return err
}

// With returns the roster with the authority's next pages.
func (r *Roster) With(authority peer.ID, pages []*pb.Signed) (*Roster, error) {
	c, err := NewCopy(authority)
	if err != nil {
		return nil, err
	}
	c.latest = r
	err = c.Add(pages)
	return c.latest, err
}

// Roster returns the newest roster that is whole.
func (c *Copy) Roster() *Roster { return c.current.Load() }

// Wanted returns the mark after which to ask for pages.
func (c *Copy) Wanted() Mark {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest.Mark()
}

// Add takes the pages that come next, and passes over those that it has. It stops
// at the first that the authority has not signed, or that leaves a gap.
func (c *Copy) Add(signed []*pb.Signed) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	onto, at := c.latest, c.latest.Mark()
	var pages []page
	var err error
	for _, s := range signed {
		p := page{new(pb.RosterPage), s}
		if proto.Unmarshal(s.GetPayload(), p.RosterPage) == nil && at.After(Mark{p.Edition, p.Number}) {
			continue
		}
		if ok, _ := c.key.Verify(signedBytes(c.authority, s.GetPayload()), s.GetSignature()); !ok {
			err = fmt.Errorf("a page of the roster is %w", cert.ErrForged)
			break
		}
		if p.Edition > at.Edition && p.Number == 0 {
			onto, pages, at = new(Roster), nil, Mark{Edition: p.Edition}
		}
		if at != (Mark{p.Edition, p.Number}) {
			err = fmt.Errorf("page %d of the roster comes out of turn", p.Number)
			break
		}
		s.ProtoReflect().SetUnknown(nil) // nobody signed those
		pages, at.Pages = append(pages, p), at.Pages+1
	}
	if len(pages) > 0 {
		c.advance(onto.amended(pages))
	}
	return err
}

func (c *Copy) advance(next *Roster) {
	c.latest = next
	if len(next.pages) < next.base {
		return
	}
	if last := c.current.Load(); next.restored && next.edition != last.edition {
		c.latest = next.keeping(slices.Concat(last.earlier.pages, last.pages))
	}
	c.current.Store(c.latest)
}
