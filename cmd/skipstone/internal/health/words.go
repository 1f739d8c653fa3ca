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

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// This file has the words that the terminal and the console share.

// A Fact is a line of the status. Users' text in it is inert.
type Fact struct{ Name, Value string }

// Facts returns the report in short.
func (r *Report) Facts() []Fact {
	verdict, access, backup := "well", "public: a node serves its blocks to anyone", "never"
	if !r.Well {
		verdict = "needs attention"
	}
	if r.Private {
		access = "private: nodes serve only members and clients"
	}
	if r.BackedUp != nil {
		backup = Ago(*r.BackedUp, r.now)
	}
	largest := "none is known: set them with `skipstone authority label`"
	if len(r.Orgs) > 0 {
		org := r.Orgs[0]
		largest = fmt.Sprintf(`"%s" holds %s of the slots; if it turned, %s of the records would be lost`, paste.Inert(org.Name), Percent(org.SlotShare), Percent(org.LostShare))
		if r.NoOrg > 0 {
			largest += fmt.Sprintf(" (members in no organisation: %d)", r.NoOrg)
		}
	}
	return append([]Fact{
		{"Status", verdict},
		{"Network", r.Network.String()},
		{"Access", access},
		{"Members", fmt.Sprintf("%d: %d running, %d silent, %d about to expire, %d expired", r.Members, r.Running, len(r.Silent), len(r.Expiring), len(r.Expired))},
		{"Clients", strconv.Itoa(r.Clients)},
		{"Versions", r.versions()},
		{"Duplicates", strconv.Itoa(len(r.Duplicates))},
		{"Last backup", backup},
		{"Largest org", largest},
	}, r.authorityFacts()...)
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
	return cmp.Or(strings.Join(parts, ", "), "nobody has checked in")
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

// VersionOf says also why there is none.
func VersionOf(m authority.Member) string {
	if m.Version == "" && m.Seen.IsZero() {
		return "unknown"
	}
	return cmp.Or(m.Version, "unreported")
}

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
