package console

import (
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// minID is how much of an ID a search must give. Less would be in many IDs by chance.
const minID = 6

// A search chooses peers. Either part may be empty.
type search struct {
	// Query is a phrase within one name, a state, a version, or a piece of an ID.
	Query string
	// Org is the whole name of an organisation.
	Org string
}

func (s search) findsMember(m authority.Member, c *authority.Census) bool {
	if !s.within(m.Profile) {
		return false
	}
	place, version := health.Place(m, c.Charter), health.VersionOf(m)
	return s.finds(m.Peer, m.Profile, string(health.StateOf(m, c.Taken))) ||
		s.begins(place) || c.Charter.NamedKeys && paste.Mentions(string(m.Key), s.Query) ||
		s.Query == version || strings.Contains(s.Query, ".") && paste.Mentions(version, s.Query)
}

func (s search) findsAbsent(e authority.Event) bool {
	return s.within(e.Profile) && s.finds(e.Peer, e.Profile, string(e.Kind))
}

func (s search) within(p authority.Profile) bool {
	return s.Org == "" || paste.Fold(p.Org) == paste.Fold(s.Org)
}

func (s search) finds(id peer.ID, p authority.Profile, state string) bool {
	piece := strings.Trim(s.Query, ".…")
	return s.Query == "" || strings.EqualFold(s.Query, state) ||
		paste.Mentions(p.Label, s.Query) || paste.Mentions(p.Org, s.Query) ||
		s.begins(string(p.Invitation)) || len(piece) >= minID && strings.Contains(id.String(), piece)
}

// begins is for an ID in lower case.
func (s search) begins(id string) bool {
	return len(s.Query) >= minID && strings.HasPrefix(id, strings.ToLower(s.Query))
}
