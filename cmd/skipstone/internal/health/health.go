// Package health says from a census whether a network is well. The status command and the
// console both show its report.
package health

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/mod/semver"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

const (
	// silence is three missed check-ins, after which the roster drops a member too.
	silence     = 3 * member.CheckInInterval
	staleBackup = 7 * 24 * time.Hour
	// Beyond these an organisation is a problem: the guarantees are measured up to a half,
	// and promise 999 records in 1,000.
	maxSlotShare = 0.5
	maxLostShare = 0.001
	// named is how many members a problem names. The report's lists have them all.
	named = 3
)

// Unenforced says what is wrong with members that are [authority.Member.Unfenced].
const Unenforced = "are not known to enforce privacy, and may give strangers whatever they hold or can fetch"

// A State is the most pressing thing to know of a member.
type State string

// The states, the most pressing first.
const (
	// TooOld is for one that the authority refuses until it is upgraded.
	TooOld    State = "too-old"
	Duplicate State = "duplicate"
	Expired   State = "expired"
	Expiring  State = "expiring"
	Silent    State = "silent"
	// Joined is for one that was admitted only lately, and has not checked in yet.
	Joined  State = "joined"
	Running State = "running"
)

// StateOf judges a member by its last check-in, which may be ten minutes old.
func StateOf(m authority.Member, now time.Time) State {
	switch {
	case m.TooOld:
		return TooOld
	case m.Duplicates != nil:
		return Duplicate
	case m.Expired(now):
		return Expired
	case m.Expires.Sub(now) < m.Expires.Sub(m.Issued)/4: // it should have renewed long ago
		return Expiring
	case m.Seen.IsZero() && now.Sub(m.Issued) <= silence:
		return Joined
	case now.Sub(m.Seen) > silence:
		return Silent
	}
	return Running
}

func running(m authority.Member, now time.Time) bool {
	return !m.TooOld && !m.Expired(now) && now.Sub(m.Seen) <= silence
}

// A Report is what `authority status --json` prints.
type Report struct {
	Well bool
	// Problems each name a cause and what to do. Users' text in them is inert.
	Problems []string

	Network peer.ID
	Private bool
	// Running counts members only. Clients hold no records, and may come and go.
	Members, Running, Clients int

	// These have members only.
	Unstarted, Silent, Expiring, Expired []Who
	// These have clients too. The last two are empty unless the network is private.
	TooOld, NoCatalogues, Duplicates, Old, Unfenced, Uninformed []Who

	// Versions counts those that have checked in.
	Versions map[string]int
	// BackedUp is null if there has been no backup.
	BackedUp *time.Time

	// Orgs has the one with the most slots first.
	Orgs []Org
	// NoOrg counts the members that are in none, and so count against none.
	NoOrg int

	// Servers is empty for an authority in one folder, and Stewards null in a network without any.
	Servers  []Server
	Stewards *Stewards

	now           time.Time
	openAdmission bool
}

// Who names a member.
type Who struct {
	Peer       peer.ID
	Label, Org string
}

func (w Who) String() string {
	if w.Label == "" {
		return w.Peer.String()
	}
	const enough = 14 // of an ID, to give to a command
	return fmt.Sprintf(`"%s" (%.*s)`, paste.Inert(w.Label), enough, w.Peer)
}

// Examine takes versions before the given one to be old.
func Examine(c *authority.Census, version string) *Report {
	none := []Who{}
	r := &Report{
		Problems: []string{}, Network: c.Charter.Network, Private: c.Private, Versions: map[string]int{}, BackedUp: Known(c.BackedUp), now: c.Taken,
		Unstarted: none, Silent: none, Expiring: none, Expired: none, Duplicates: none, Old: none, Unfenced: none, Uninformed: none,
		TooOld: none, NoCatalogues: none, openAdmission: c.Charter.OpenAdmission,
	}
	for _, m := range c.Members {
		r.count(m, version)
	}
	r.examineAdmission(c)
	r.Orgs, r.NoOrg = orgs(c)
	r.examineStewards(c)
	r.examineServers(c)
	r.examineRecovery(c)
	r.judge(version)
	r.Well = len(r.Problems) == 0
	return r
}

func (r *Report) count(m authority.Member, version string) {
	add := func(list *[]Who, is bool) {
		if is {
			*list = append(*list, Who{m.Peer, m.Label, m.Org})
		}
	}
	state := StateOf(m, r.now)
	if m.Client {
		r.Clients++
	} else {
		r.Members++
		if running(m, r.now) {
			r.Running++
		}
		add(&r.Unstarted, state == Joined)
		add(&r.Silent, !running(m, r.now) && state != Joined && state != Expired && state != TooOld)
		add(&r.Expiring, state == Expiring)
		add(&r.Expired, state == Expired)
	}
	if !m.Seen.IsZero() && !m.TooOld {
		r.Versions[VersionOf(m)]++
		add(&r.Old, semver.IsValid(m.Version) && semver.Compare(m.Version, version) < 0)
	}
	add(&r.TooOld, state == TooOld)
	add(&r.NoCatalogues, m.NoCatalogues)
	add(&r.Duplicates, state == Duplicate)
	add(&r.Unfenced, r.Private && m.Unfenced)
	add(&r.Uninformed, r.Private && !m.Unfenced && !m.Informed && running(m, r.now))
}

func (r *Report) examineAdmission(c *authority.Census) {
	if c.Pending > 0 {
		r.problem("newcomers or amendments wait for the stewards (%d): have them sign what `skipstone authority pending` prints", c.Pending)
	} else if r.Members == 0 {
		r.problem("the network has no members, so no file can be found: invite one with `%s`", InviteCommand(c.Charter))
	}
}

func (r *Report) examineRecovery(c *authority.Census) {
	if slices.ContainsFunc(c.Invitations, func(i authority.InvitationInfo) bool { return i.Held }) {
		r.problem("invitations from before the restore are held: see `skipstone authority invitations`, and `confirm` or `cancel` each")
	}
	if unknown := Unplaced(c); len(unknown) > 0 {
		r.problem("peers that joined after the backup (%d, such as %s) have lost their organisation, so that revoking it would miss them: "+
			"see `skipstone authority label --help`", len(unknown), unknown[0].Peer)
	}
}

// Unplaced returns the peers that a restored authority has taken back, and knows nothing else of.
func Unplaced(c *authority.Census) []authority.Member {
	return slices.DeleteFunc(slices.Clone(c.Members), func(m authority.Member) bool { return !c.Recovering || m.Profile != authority.Profile{} })
}

func (r *Report) judge(version string) {
	for _, finding := range []struct {
		who  []Who
		what string
	}{
		{r.TooOld, "these are too old for this authority, which renews them no more; have them upgraded, or revoke them"},
		{r.NoCatalogues, "these are too old to take announcements, so they and upgraded nodes do not find each other's files; have them upgraded"},
		{r.Unfenced, "these " + Unenforced + "; have them upgraded, or revoke them"},
		{r.Uninformed, "these have not yet confirmed that the network is private, which a running node does within minutes"},
		{r.Duplicates, "two nodes run with the identity of each of these; have one stopped, or given an identity of its own"},
		{r.Expired, "these members' certificates have expired; have them started, or revoke them"},
		{r.Expiring, "these members have not renewed, and are about to expire; check that they run and can reach the authority"},
		{r.Silent, "these members have been silent for half an hour or more; check that they run and can reach the authority"},
		{r.Unstarted, "these members have joined, and have not been heard from since; have each run `ipfs daemon`"},
		{r.Old, "these run an older version than " + version + "; have them upgraded"},
	} {
		if len(finding.who) > 0 {
			r.problem("%s: %s", finding.what, list(finding.who))
		}
	}
	for _, org := range r.Orgs {
		if org.SlotShare > maxSlotShare || org.LostShare > maxLostShare {
			r.problem("%s. That is too much for one organisation: have others run more members, or make some of its nodes clients", org.power())
		}
	}
	if r.BackedUp == nil || r.now.Sub(*r.BackedUp) > staleBackup {
		r.problem("there is no backup from the last seven days: run `skipstone authority backup --out backup.db`")
	}
}

func (r *Report) problem(format string, args ...any) {
	r.Problems = append(r.Problems, fmt.Sprintf(format, args...))
}

// Unserved adds that this folder's server is down, or hangs.
func (r *Report) Unserved(listen []ma.Multiaddr) {
	harm := "nobody can join, renew or hear of a revocation"
	if len(r.Servers) > 1 {
		harm = "only the other servers can serve"
	}
	r.lead("nothing answers at %v, so %s: end any server that hangs there, and run `skipstone authority serve`", listen, harm)
}

// Withdrawn adds why the server that makes the report does not serve.
func (r *Report) Withdrawn(cause error) {
	r.lead("this server answers no member for now, since %s", paste.Inert(cause.Error()))
}

// lead adds a problem that comes first, as it may be the cause of the rest.
func (r *Report) lead(format string, args ...any) {
	r.Well = false
	r.Problems = slices.Insert(r.Problems, 0, fmt.Sprintf(format, args...))
}

func list(who []Who) string {
	var names []string
	for _, w := range who[:min(len(who), named)] {
		names = append(names, w.String())
	}
	if len(who) > named {
		names = append(names, fmt.Sprintf("and %d more", len(who)-named))
	}
	return strings.Join(names, ", ")
}
