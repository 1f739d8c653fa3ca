package console

import (
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
)

// This file chooses what the page shows, so that its size does not follow the network's.

const (
	membersPerPage = 50
	maxAbsent      = 25
	maxInvitations = 25
	maxEvents      = 25
	maxOrgs        = 12
	maxQuery       = 1024 // bytes, which hold any name
)

// An overview is the part of the page that every request shares.
type overview struct {
	*authority.Census
	Report *health.Report
	Ring   ring
	// Orgs are the largest, and MoreOrgs counts the rest.
	Orgs     []orgRow
	MoreOrgs int
	// Absent are the peers that have gone, or have not been admitted.
	Absent []authority.Event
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

// Smaller is for the legend.
func (*overview) Smaller() group { return smaller }

// newOverview takes the whole log.
func newOverview(c *authority.Census, r *health.Report, events, departures []authority.Event) *overview {
	o := &overview{Census: c, Report: r, MoreOrgs: max(0, len(r.Orgs)-maxOrgs), Absent: absentOf(c, events, departures)}
	groups := groupsOf(events, r.Orgs)
	var listed []group
	for _, org := range r.Orgs[:min(len(r.Orgs), maxOrgs)] {
		listed = append(listed, groups.of(org.Name))
		o.Orgs = append(o.Orgs, orgRow{org, groups.of(org.Name)})
	}
	for _, i := range slices.Backward(c.Invitations) {
		if !i.Usable(c.Taken) || i.Held {
			continue
		}
		o.Usable++
		if len(o.Open) < maxInvitations {
			o.Open = append(o.Open, i)
		}
	}
	o.Ring = drawRing(c, groups, listed)
	o.Events = slices.Clone(events[max(0, len(events)-maxEvents):])
	slices.Reverse(o.Events)
	return o
}

// A view is an overview with one page of the members that a search finds.
type view struct {
	*overview
	search
	Found, First, Last int
	Rows               []authority.Member
	// Previous and Next are zero where there is no such page.
	Previous, Next int
	// AbsentRows are the latest of the absent peers that the search finds, and MoreAbsent counts the rest.
	AbsentRows []authority.Event
	MoreAbsent int
}

func (o *overview) with(values url.Values) view {
	text := func(name string) string {
		given := values.Get(name)
		return strings.TrimSpace(strings.ToValidUTF8(given[:min(len(given), maxQuery)], ""))
	}
	v := view{overview: o, search: search{Query: text("q"), Org: text("org")}}
	found := slices.DeleteFunc(slices.Clone(o.Members), func(m authority.Member) bool { return !v.findsMember(m, o.Census) })
	pages := max(1, (len(found)+membersPerPage-1)/membersPerPage)
	page, _ := strconv.Atoi(values.Get("page")) // anything else is the first
	page = min(max(page, 1), pages)
	v.Found, v.First, v.Last = len(found), (page-1)*membersPerPage+1, min(page*membersPerPage, len(found))
	v.Rows, v.Previous = found[v.First-1:v.Last], page-1
	if page < pages {
		v.Next = page + 1
	}
	absent := slices.DeleteFunc(slices.Clone(o.Absent), func(e authority.Event) bool { return !v.findsAbsent(e) })
	v.AbsentRows, v.MoreAbsent = absent[:min(len(absent), maxAbsent)], max(0, len(absent)-maxAbsent)
	return v
}
