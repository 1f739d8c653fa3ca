package console_test

import (
	"context"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/console"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

// These tests read the page of a real authority, whose members really come, go and misbehave.

const well = "The network is well"

// release is the version that members report, and that the console has.
var release atomic.Value

func TestMain(m *testing.M) {
	release.Store("v0.2.0")
	version.String = func() string { return release.Load().(string) }
	os.Exit(m.Run())
}

func markup(source console.Source, query string) string {
	response := httptest.NewRecorder()
	console.New(source, folder, console.Access{}).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "http://localhost/"+query, nil))
	return response.Body.String()
}

var unseen = regexp.MustCompile(`(?s)<style>.*?</style>|<title>.*?</title>|<[^>]*>`)

// visible leaves out what shows only on hover.
func visible(markup string) string {
	return strings.Join(strings.Fields(html.UnescapeString(unseen.ReplaceAllString(markup, " "))), " ")
}

func section(a *authority.Authority, query, id string) string {
	_, rest, _ := strings.Cut(markup(served{Authority: a}, query), `<section id="`+id+`"`)
	rest, _, _ = strings.Cut(rest, "</section>")
	return visible("<" + rest)
}

func status(n *testnet.Net) string { return section(n.Authority, "", "status") }

func await(n *testnet.Net, words string) {
	n.T.Helper()
	n.Eventually("the page says "+words, 15*time.Minute, func(context.Context) bool { return strings.Contains(status(n), words) })
}

// runWell gives a test a public network that is well, with one member.
func runWell(t *testing.T, test func(*testing.T, *testnet.Net)) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Must(n.Authority.SetPrivate(false))
		n.Must(n.Authority.Backup(io.Discard))
		n.Add(authority.Terms{Label: "first"})
		await(n, well)
		test(t, n)
	})
}

func TestMembersThatDoNotRunAreNotWell(t *testing.T) {
	runWell(t, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		credential := n.Enrol(h, authority.Terms{Label: "late"})
		rig.Contains(t, status(n), "needs attention", "have joined, and have not been heard from", `"late"`, "1 running, 1 not started")
		late := n.Start(h, credential, light.Options{})
		await(n, well)

		n.Crash(late)
		rig.Contains(t, status(n), "2 running", "Running means heard from within the last half hour")
		time.Sleep(31 * time.Minute)
		rig.Contains(t, status(n), "needs attention", "1 running, 1 silent")

		rig.Must(n.Authority.RevokeAll(func(authority.Profile) bool { return true }))
		rig.Contains(t, status(n), "needs attention", "has no members")
		page := visible(markup(served{Authority: n.Authority}, ""))
		rig.Contains(t, page, "no members now")
		rig.Equal(t, "it says that nobody has joined", strings.Contains(page, "Nobody has"), false)
	})
}

func TestANewcomerWhoWaitsForTheStewardsIsNotWell(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		stewards := testnet.NewStewards(t, 1, 1)
		n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council, Lock: true}))
		n.Must(n.Authority.Backup(io.Discard))
		h, invitation := n.Host(), rig.Must(n.Authority.Invite(authority.Terms{Label: "newcomer"}))
		_, err := member.Join(t.Context(), h, invitation)
		rig.Contains(t, fmt.Sprint(err), "approval")
		rig.Contains(t, status(n), "needs attention", "wait for the stewards (1)", "skipstone authority pending --dir")
		rig.Contains(t, section(n.Authority, "?q=newcomer", "members"), h.ID().String(), "waits for the stewards")

		stewards.Approve(n.Authority)
		n.Start(h, rig.Must(member.Join(t.Context(), h, invitation)), light.Options{})
		await(n, well)
	})
}

func TestAPublicNetworkIsWellAndSaidToBePublic(t *testing.T) {
	runWell(t, func(t *testing.T, n *testnet.Net) {
		rig.Contains(t, section(n.Authority, "", "public"),
			"anyone who can connect", `skipstone authority configure --private --dir '/srv/St John'\''s net'`)
		n.Must(n.Authority.SetPrivate(true))
		rig.Equal(t, "it still says so", strings.Contains(visible(markup(served{Authority: n.Authority}, "")), "anyone who can connect"), false)
	})
}

func TestAnOldVersionIsNamedUntilItIsUpgraded(t *testing.T) {
	runWell(t, func(t *testing.T, n *testnet.Net) {
		defer release.Store(release.Swap("v0.3.0"))
		rig.Contains(t, status(n), "needs attention", `older version than v0.3.0; have them upgraded: "first"`, "v0.2.0 (1)")
		await(n, well) // at its next check-in
		rig.Contains(t, status(n), "v0.3.0 (1)")
	})
}

func TestAnOldBackupIsNamedUntilThereIsANewOne(t *testing.T) {
	a := rig.Must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs}))
	cfg := testnet.Config{Authority: a}
	const complaint = "no backup from the last seven days"
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		rig.Contains(t, status(n), complaint, "Last backup never")
		n.Must(a.Backup(io.Discard))
		cfg.Start = time.Now().Add(week - time.Minute)
	})
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		rig.Equal(t, "it complains within the week", strings.Contains(status(n), complaint), false)
		time.Sleep(2 * time.Minute)
		rig.Contains(t, status(n), complaint, "Last backup 1 week ago")
		n.Must(a.Backup(io.Discard))
		rig.Equal(t, "it complains after a new one", strings.Contains(status(n), complaint), false)
	})
}

func TestAForkIsNamedWithItsSigner(t *testing.T) {
	runWell(t, func(t *testing.T, n *testnet.Net) {
		stewards, h := testnet.NewStewards(t, 1, 1), n.Host()
		n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council}))
		credential, charter := n.Enrol(h, authority.Terms{}), n.Authority.Charter()

		// The steward signs two amendments with one number, and a member shows the other one.
		r := &steward.Request{Charter: charter, Draft: rig.Must(charter.Draft(cert.Amendment{Revoked: []peer.ID{n.Host().ID()}}))}
		other := rig.Must(charter.Amend(r.Draft.With(stewards.Forge(r, 1))))
		stewards.Enact(n.Authority, authority.Proposal{Revoke: []peer.ID{n.Host().ID()}})
		n.Start(h, rig.Must(credential.Under(other)), light.Options{})
		await(n, `see "A fork"`)
		fork := rig.Must(n.Authority.Census()).Fork
		rig.Contains(t, status(n), "needs attention", fork.Error())
		rig.Contains(t, fork.Error(), stewards.Keys[0].String())
	})
}

func TestSearchesAndLinksFindWhomTheyName(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		var peers []string
		for _, terms := range []authority.Terms{
			{Label: "Server 1", Org: "Org 2"}, {Label: "Server 2", Org: "Org 1"}, {Label: "Server 21", Org: "Org 21"},
			{Label: "Org 2 mirror", Org: "ETH Zürich"}, {Label: "gone", Org: "St John’s"}, {Label: "rack", Org: "St John's"},
		} {
			peers = append(peers, n.Enrol(n.Host(), terms).Certificate.Peer.String())
		}
		n.Must(n.Authority.Revoke(rig.Must(peer.Decode(peers[4]))))
		link := regexp.MustCompile(`href="([^"#]*)#members"><bdi>Org 2<`).FindStringSubmatch(markup(served{Authority: n.Authority}, ""))[1]
		q := func(text string) string { return "?q=" + url.QueryEscape(text) }
		for query, want := range map[string][]int{
			link: {0}, q("Server 2"): {1}, q("server"): {0, 1, 2}, q("zurich"): {3}, q("2"): {0, 1, 3}, q("john's"): {4, 5},
			q(peers[4]): {4}, q("revoked"): {4}, q(peers[1][:16] + "…"): {1}, q(peers[2][44:]): {2}, q("v0.2"): {0, 1, 2, 3, 5},
			q("joined") + "&org=org+1": {1}, q("nobody"): nil,
		} {
			var found []int
			text := section(n.Authority, query, "members")
			for i, id := range peers {
				if strings.Contains(text, id) {
					found = append(found, i)
				}
			}
			if !slices.Equal(found, want) {
				t.Errorf("%s finds %v, and should find %v", query, found, want)
			}
		}
		rig.Contains(t, section(n.Authority, q(peers[4]), "members"), "No present member", "gone St John’s revoked")
		// As if it had been revoked before there was a log.
		rig.Contains(t, visible(markup(logless{served{Authority: n.Authority}}, q(peers[4]))), "gone St John’s revoked")
	})
}

type logless struct{ served }

func (logless) Events(int) ([]authority.Event, error) { return nil, nil }

func TestMarksAreNamedAndOrganisationsKeepTheirLetters(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		join := func(label, org string) { n.Enrol(n.Host(), authority.Terms{Label: label, Org: org}) }
		join("museum-1", "Museum")
		join("library-1", "Library")
		join("zoo-1", "Zoo")
		rig.Contains(t, section(n.Authority, "", "ring"), "museum-1 (A)", "library-1 (B)", "zoo-1 (C)")
		rig.Must(n.Authority.RevokeAll(func(p authority.Profile) bool { return p.Org == "Museum" }))
		join("zoo-2", "ZOO")
		join("archive-1", "Archive")
		rig.Contains(t, section(n.Authority, "", "ring"), "library-1 (B)", "zoo-1 (C)", "zoo-2 (C)", "archive-1 (D)")
	})
}
