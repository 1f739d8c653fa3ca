package roster

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	pageBytes = 32 << 10
	// spareBytes is by how much amendments may outgrow an edition's base. Everyone
	// fetches a new edition whole, so that at most doubles the cost of changes.
	spareBytes = 32 << 10
)

// Contents are what a roster is to say, by peer.
type Contents struct {
	Listed map[peer.ID]*pb.Neighbour
	// Quiet marks some of Listed.
	Quiet   map[peer.ID]bool
	Endings map[peer.ID]*pb.Ending
	// Restored says that Endings may lack some. It holds for a whole edition.
	Restored bool
}

// Entry returns what the roster says of a member, or nil.
func (r *Roster) Entry(id peer.ID) *pb.Neighbour { return r.listed[id] }

// Worn reports whether it is time for a new edition.
func (r *Roster) Worn() bool {
	return r.edition == 0 || size(r.pages[r.base:]) > size(r.pages[:r.base])+spareBytes
}

func size(pages []*pb.Signed) (bytes int) {
	for _, p := range pages {
		bytes += len(p.Payload) + len(p.Signature)
	}
	return bytes
}

// Sign returns a new edition.
func Sign(authority crypto.PrivKey, edition uint64, c Contents) (*Roster, error) {
	r := &Roster{edition: edition, restored: c.Restored}
	drafts := r.changes(c)
	if len(drafts) == 0 {
		drafts = append(drafts, new(pb.RosterPage))
	}
	r.base = len(drafts)
	return r.signed(authority, drafts)
}

// Amend returns the roster with pages that make it say c, or r itself if it does.
// Endings that c lacks stay until the next edition.
func (r *Roster) Amend(authority crypto.PrivKey, c Contents) (*Roster, error) {
	if drafts := r.changes(c); len(drafts) > 0 {
		return r.signed(authority, drafts)
	}
	return r, nil
}

func (r *Roster) changes(c Contents) (drafts []*pb.RosterPage) {
	used := pageBytes
	room := func(bytes int) *pb.RosterPage {
		used += bytes
		if used > pageBytes {
			drafts, used = append(drafts, new(pb.RosterPage)), bytes
		}
		return drafts[len(drafts)-1]
	}
	for _, id := range slices.Sorted(maps.Keys(c.Endings)) {
		if e := c.Endings[id]; !sameEnding(e, r.endings[id]) {
			p := room(proto.Size(e))
			p.Endings = append(p.Endings, e)
		}
	}
	for _, m := range r.ring {
		if c.Listed[peer.ID(m.Peer)] == nil {
			p := room(len(m.Peer))
			p.Unlisted = append(p.Unlisted, m.Peer)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(c.Listed)) {
		switch m := c.Listed[id]; {
		case proto.Equal(m, r.listed[id]) && c.Quiet[id] == r.quiet[id]:
		case c.Quiet[id]:
			p := room(proto.Size(m) + len(id))
			p.Quiet = append(p.Quiet, m)
			if r.listed[id] != nil {
				p.Unlisted = append(p.Unlisted, m.Peer)
			}
		default:
			p := room(proto.Size(m))
			p.Listed = append(p.Listed, m)
		}
	}
	return drafts
}

func (r *Roster) signed(authority crypto.PrivKey, drafts []*pb.RosterPage) (*Roster, error) {
	network, err := peer.IDFromPrivateKey(authority)
	if err != nil {
		return nil, err
	}
	pages := make([]page, len(drafts))
	for i, draft := range drafts {
		draft.Edition, draft.Number, draft.Base = r.edition, uint32(len(r.pages)+i), uint32(r.base)
		draft.Restored = r.restored
		s := new(pb.Signed)
		if s.Payload, err = proto.Marshal(draft); err != nil {
			return nil, err
		}
		if s.Signature, err = authority.Sign(signedBytes(network, s.Payload)); err != nil {
			return nil, err
		}
		pages[i] = page{draft, s}
	}
	return r.amended(pages), nil
}
