package console

import (
	"slices"
	"strings"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// This file chooses what the page shows, so that its size does not follow the network's.

const (
	membersPerPage = 50
	maxInvitations = 25
	maxEvents      = 25
	maxOrgs        = 12
	maxQuery       = 256 // bytes
)

// An overview is the part of the page that every request shares.
type overview struct {
	*authority.Census
	Report *health.Report
	Ring   ring
	// Orgs are the largest, and MoreOrgs counts the rest.
	Orgs     []orgRow
	MoreOrgs int
	// Open are the newest of the Usable invitations.
	Open   []authority.InvitationInfo
	Usable int
	Events []authority.Event
}

type orgRow struct {
	health.Org
	Group group
}

// NoOrg is for the legend.
func (*overview) NoOrg() group { return noOrg }

func newOverview(c *authority.Census, r *health.Report, events []authority.Event) *overview {
	groups := groupsOf(r.Orgs)
	o := &overview{Census: c, Report: r, Ring: drawRing(c, groups), MoreOrgs: max(0, len(r.Orgs)-maxOrgs), Events: slices.Clone(events)}
	for _, org := range r.Orgs[:min(len(r.Orgs), maxOrgs)] {
		o.Orgs = append(o.Orgs, orgRow{org, groups.of(org.Name)})
	}
	for _, i := range slices.Backward(c.Invitations) {
		if !i.Usable(c.Taken) || i.Held {
			continue
		}
		if o.Usable++; len(o.Open) < maxInvitations {
			o.Open = append(o.Open, i)
		}
	}
	slices.Reverse(o.Events)
	return o
}

// A view is an overview with one page of the members that a search finds.
type view struct {
	*overview
	Query              string
	Found, First, Last int
	Rows               []authority.Member
	// Previous and Next are zero where there is no such page.
	Previous, Next int
}

func (o *overview) with(query string, page int) view {
	v := view{overview: o, Query: strings.ToValidUTF8(query[:min(len(query), maxQuery)], "")}
	found := o.Members
	if words := strings.Fields(paste.Fold(v.Query)); len(words) > 0 {
		found = slices.DeleteFunc(slices.Clone(found), func(m authority.Member) bool {
			text := o.searched(m)
			return slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
		})
	}
	pages := max(1, (len(found)+membersPerPage-1)/membersPerPage)
	page = min(max(page, 1), pages)
	v.Found, v.First, v.Last = len(found), (page-1)*membersPerPage+1, min(page*membersPerPage, len(found))
	if v.Rows, v.Previous = found[v.First-1:v.Last], page-1; page < pages {
		v.Next = page + 1
	}
	return v
}

func (o *overview) searched(m authority.Member) string {
	return paste.Fold(strings.Join([]string{
		m.Label, m.Org, m.Peer.String(), health.Place(m, o.Charter), string(m.Invitation), health.VersionOf(m), string(health.StateOf(m, o.Taken)),
	}, " "))
}
