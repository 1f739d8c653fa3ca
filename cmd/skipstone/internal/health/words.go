package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file has the words that the terminal and the console share.

// A Fact is a line of the status. Users' text in it is inert.
type Fact struct{ Name, Value string }

// Public is what the status says of a public network.
const Public = "anyone who can connect to a node can read its content. To make it private, run `skipstone authority configure --private`"

// Facts returns the report in short.
func (r *Report) Facts() []Fact {
	verdict, backup := "well", "never"
	if !r.Well {
		verdict = "needs attention"
	}
	if r.BackedUp != nil {
		backup = Ago(*r.BackedUp, r.now)
	}
	return append([]Fact{
		{"Status", verdict},
		{"Network", r.Network.String()},
		{"Access", r.access()},
		{"Members", r.members()},
		{"Running", "means heard from within the last half hour, so a member that has just stopped still counts"},
		{"Clients", strconv.Itoa(r.Clients)},
		{"Versions", r.versions()},
		{"Duplicates", strconv.Itoa(len(r.Duplicates))},
		{"Last backup", backup},
		{"Largest org", r.largest()},
	}, r.authorityFacts()...)
}

func (r *Report) access() string {
	const private = "private: nodes serve only members and clients"
	switch {
	case !r.Private:
		return "public: " + Public
	case r.openAdmission:
		return private + ", but whoever has a public invitation can become a member"
	}
	return private
}

func (r *Report) members() string {
	text := fmt.Sprintf("%d: %d running", r.Members, r.Running)
	if len(r.Unstarted) > 0 {
		text += fmt.Sprintf(", %d not started", len(r.Unstarted))
	}
	return text + fmt.Sprintf(", %d silent, %d about to expire, %d expired", len(r.Silent), len(r.Expiring), len(r.Expired))
}

func (r *Report) largest() string {
	switch {
	case r.Members == 0:
		return "none"
	case r.Members == r.NoOrg:
		return "no member's organisation is known: see `skipstone authority label --help`"
	case r.NoOrg > 0:
		return fmt.Sprintf("%s. Members in no organisation (%d) are taken to be honest.", r.Orgs[0].power(), r.NoOrg)
	}
	return r.Orgs[0].power() + "."
}

// power says what an organisation could do. It speaks of files, since "records" are an archive's holdings.
func (o Org) power() string {
	harm := "every file could still be found"
	if o.LostShare > 0 {
		harm = fmt.Sprintf("it could keep %s of the files from being found, but could erase no one else's copy", Percent(o.LostShare))
	}
	return fmt.Sprintf(`"%s" holds %s of the slots. If it turned against the others, %s`, paste.Inert(o.Name), Percent(o.SlotShare), harm)
}

// versions names only the commonest, as each member can claim one of its own.
func (r *Report) versions() string {
	names := slices.SortedFunc(maps.Keys(r.Versions), func(a, b string) int { return cmp.Or(r.Versions[b]-r.Versions[a], cmp.Compare(a, b)) })
	var parts []string
	for _, name := range names[:min(len(names), named)] {
		parts = append(parts, fmt.Sprintf("%s (%d)", name, r.Versions[name]))
	}
	if len(names) > named {
		parts = append(parts, fmt.Sprintf("and %d more", len(names)-named))
	}
	return cmp.Or(strings.Join(parts, ", "), "none is known")
}

// Percent never rounds a share to none or to all.
func Percent(share float64) string {
	const noise = 1e-12 // of summing floats
	switch {
	case share > 0 && share < 0.001:
		return "under 0.1%"
	case share > 0.999 && share < 1-noise:
		return "over 99.9%"
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", 100*share), ".0") + "%"
}

// Known returns nil for the zero time.
func Known(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC())
}

// Ago says how far a time is from now, either way.
func Ago(t, now time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return humanize.RelTime(t, now, "ago", "from now")
}

// VersionOf returns a word also for a member whose version the authority has not heard.
func VersionOf(m authority.Member) string { return cmp.Or(m.Version, "unknown") }

// Place returns a member's key as its operator knows it.
func Place(m authority.Member, charter *cert.Charter) string {
	if m.Client {
		return "client"
	} else if charter.NamedKeys {
		return strconv.Quote(string(m.Key))
	}
	return m.Key.String()
}

// InvitationState is open, used up, expired or cancelled.
func InvitationState(i authority.InvitationInfo, now time.Time) string {
	switch {
	case i.Held:
		return "held"
	case i.Usable(now):
		return "open"
	case i.Cancelled:
		return "cancelled"
	case i.UsesLeft == 0:
		return "used up"
	}
	return "expired"
}

// Invitees says whom an invitation admits.
func Invitees(i authority.InvitationInfo) string {
	if i.Public {
		return "anyone, by vote"
	} else if i.Client {
		return "clients"
	}
	return "members"
}

// UsesLeft allows for a public invitation, which has no limit.
func UsesLeft(i authority.InvitationInfo) string {
	if i.Public && !i.Cancelled {
		return "any"
	}
	return strconv.Itoa(i.UsesLeft)
}
