package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

type listed struct {
	ID, Peer, Label, Org, Invitation, Version, Kind string
	UsesLeft                                        int
	Seen, Expires                                   time.Time
}

func list(o rig.Operator, what string) []listed {
	o.T.Helper()
	return rig.Decode[[]listed](o.Program, "authority", what, "--dir", o.Dir, "--json")
}

func refuses(o rig.Operator, words string, args ...string) {
	o.T.Helper()
	o.Fails(words, append([]string{"authority", "--dir", o.Dir}, args...)...)
}

// joinAs returns the ID of a new peer that has joined, with no daemon.
func joinAs(t *testing.T, invitation string) (string, error) {
	h := rig.Must(light.NewHost(light.Loopback))
	defer func() { _ = light.CloseHost(h) }()
	_, err := member.Join(t.Context(), h, rig.Must(member.ParseInvitation(invitation)))
	return h.ID().String(), err
}

func TestWhoIsWho(t *testing.T) {
	t.Parallel()
	const sly = "rack\x1b[2J\u009b\u202e\t1\nRevoked"
	o := tree.Found(t)
	rig.Contains(t, o.Admin("status"), "needs attention", "authority serve", "no backup")
	o.Serve()
	pair := o.Admin("invite", "--uses", "3", "--label", "web", "--org", "Straße AG")
	single := o.Admin("invite", "--label", sly, "--org", " STRASSE  ag")
	spare, other := o.Admin("invite", "--label", "spare", "--org", "Other"), o.Admin("invite", "--uses", "2", "--org", "Other")
	web1, web2, rack, unlabelled := rig.Must(joinAs(t, pair)), rig.Must(joinAs(t, pair)), rig.Must(joinAs(t, single)), rig.Must(joinAs(t, other))

	invitations := list(o, "invitations")
	rig.Equal(t, "the first invitation", fmt.Sprint(invitations[0].Label, invitations[0].Org, invitations[0].UsesLeft), "webStraße AG1")
	for _, m := range list(o, "members") {
		if m.Peer == rack {
			rig.Equal(t, "what it has inherited", m.Label+m.Invitation, sly+invitations[1].ID)
		}
	}
	rig.Contains(t, o.Admin("status"), "holds 75% of the slots")
	for _, args := range [][]string{{"members"}, {"members", "--json"}, {"invitations"}, {"log"}, {"revoke", "--org", "strasse ag", "--dry-run"}} {
		out := o.Admin(args...)
		rig.Contains(t, out, "[2J")
		rig.Equal(t, fmt.Sprint(args, " lets a label act"), strings.ContainsAny(out, "\x1b\u009b\u202e") || strings.Contains(out, "\nRevoked"), false)
		_, err := member.ParseInvitation(out)
		rig.Equal(t, fmt.Sprint(args, " shows an invitation"), err == nil, false)
	}

	for _, candidate := range []string{web1, web2} {
		refuses(o, candidate, "revoke", "WEB")
		refuses(o, candidate, "revoke", "12D3")
	}
	refuses(o, "is not the ID", "revoke", "")
	refuses(o, `there are "Other", "`, "revoke", "--org", "Strasse")
	refuses(o, "there is no organisation", "revoke", "--org", "")
	refuses(o, "is not the ID", "revoke", "--invitation", "")
	refuses(o, "give one of", "revoke", web1, "--org", "Other")
	refuses(o, "200 characters", "invite", "--label", strings.Repeat("é", 201))
	rig.Equal(t, "members after all that", len(list(o, "members")), 4)

	o.Admin("label", unlabelled[:20], "--label", web1) // a label cannot pose as a peer
	rig.Contains(t, o.Admin("label", web1, "--label", "front"), web1+` "front" of "Straße AG"`)
	rig.Contains(t, o.Admin("revoke", "front"), "Revoked "+web1)

	mail := filepath.Join(t.TempDir(), "sent mail.eml")
	rig.Write(t, mail, "> Please use "+spare+" today.")
	rig.Contains(t, o.Admin("cancel", mail), invitations[2].ID)
	rig.Contains(t, o.Admin("revoke", "--org", "strasse ag"), web2, rack, "Revoked 2.")
	rig.Contains(t, o.Admin("revoke", "--invitation", invitations[3].ID[:9]), unlabelled, "Revoked 1.")
	for _, invitation := range []string{spare, pair, other} {
		_, err := joinAs(t, invitation)
		rig.Contains(t, fmt.Sprint(err), "cancelled")
	}
	rig.Equal(t, "what is left", len(list(o, "members"))+len(list(o, "invitations")), 0)

	kinds := map[string]int{}
	for _, event := range list(o, "log") {
		kinds[event.Kind]++
	}
	rig.Equal(t, "the log", fmt.Sprint(kinds), "map[admitted:4 cancelled:4 invited:4 labelled:2 revoked:4]")
}

func TestARevokedOrganisationHasNoWayBack(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	unlabelled := o.Admin("invite", "--uses", "3")
	o.Admin("label", rig.Must(joinAs(t, unlabelled)), "--label", "11") // which libp2p takes for a peer ID
	o.Admin("label", "11", "--org", "Museum")
	h := rig.Must(light.NewHost(light.Loopback))
	defer func() { _ = light.CloseHost(h) }()
	join := func(flags ...string) (*member.Credential, error) {
		return member.Join(t.Context(), h, rig.Must(member.ParseInvitation(o.Admin(append([]string{"invite"}, flags...)...))))
	}
	rig.Check(t, rig.Must(join("--org", "Museum")).Leave(t.Context(), h))

	rig.Contains(t, o.Admin("revoke", "--org", "museum"), "also cancels", "Revoked 1.")
	_, err := joinAs(t, unlabelled)
	rig.Contains(t, fmt.Sprint(err), "cancelled")
	_, err = join()
	rig.Contains(t, fmt.Sprint(err), "revoked")
}

func TestTheConsolesPasswordAndNames(t *testing.T) {
	t.Parallel()
	o, file, address := tree.Found(t), filepath.Join(t.TempDir(), "password"), "127.0.0.1:"+devnet.FreePort()
	refuses(o, "needs a password", "serve", "--console", ":"+devnet.FreePort()) // before anything listens
	refuses(o, "give only the name", "serve", "--console", address, "--console-host", "https://proxy.example.org/")
	rig.Write(t, file, "éééééé")
	refuses(o, "12 characters", "serve", "--console", address, "--console-password-file", file)
	rig.Write(t, file, "\ufefftwelve-letters\r\n")
	o.Serve("--console", address, "--console-password-file", file)
	for user, want := range map[string]int{"": 401, "me:wrong@": 401, "me:twelve-letters@": 200} {
		status, _ := httpGet(t, "http://"+user+address)
		rig.Equal(t, "the status for "+user, status, want)
	}
}

func TestValuesAsPeopleTypeThem(t *testing.T) {
	t.Parallel()
	o := rig.Operator{Program: tree.Skipstone(t), Dir: t.TempDir()}
	o.Admin("init", "--announce", "Authority.Example.org", "--announce", "[2001:db8::1]:4200", "--lifetime", "30d", "--epoch", "1 day")
	rig.Contains(t, o.Admin("configure"), "[/ip4/0.0.0.0/tcp/4100]", "[/dns/authority.example.org/tcp/4100 /ip6/2001:db8::1/tcp/4200]", "720h")
	rig.Contains(t, o.Admin("configure", "--listen", "localhost:4101", "--announce", "192.0.2.1"), "/tcp/4101]\nannounce: [/ip4/192.0.2.1/tcp/4101]")
	refuses(o, "HOST:PORT", "configure", "--announce", "192.0.2.256:4100")
	refuses(o, "minutes or months", "invite", "--expires", "1M")
	o.Admin("invite", "--expires", "30d")
	rig.Equal(t, "days", time.Until(list(o, "invitations")[0].Expires).Round(24*time.Hour), 30*24*time.Hour)
	simulate := func(share string) string {
		return o.Run("sim", "multipath", "--nodes", "50", "--trials", "50", "--json", "--faulty", share)
	}
	rig.Equal(t, "30% is 0.3, and matters", simulate("30%") == simulate("0.3") && simulate("30%") != simulate("0"), true)

	p := tree.NewRepo(t)
	p.Fails("no such file", "skipstone", "join", "invitation.txt")
	p.Fails("holds several", "skipstone", "join", "Use "+o.Admin("invite")+", or else "+o.Admin("invite"))
}

func TestGoingPrivateOnARunningNetwork(t *testing.T) {
	t.Parallel()
	o := tree.Found(t, public)
	o.Serve()
	g := newGenerous(o)
	g.start()
	stranger := newOutsider(t, g, nil)
	stranger.tries(g, "a stock Kubo", true)
	member := list(o, "members")[0]
	rig.Equal(t, "its version", "skipstone version "+member.Version, o.Run("--version"))
	rig.Equal(t, "it has been seen", time.Since(member.Seen) < rig.Patience, true)

	cut := stranger.openTunnel()
	rig.Contains(t, o.Admin("configure", "--private"), "private: true")
	rig.Contains(t, o.Admin("configure", "--lifetime", "2d"), "private: true")
	cut()
	stranger.tries(g, "a stock Kubo", false)
	rig.Contains(t, g.Run("swarm", "resources", "--enc=json"), "System")
	rig.Equal(t, "problems", fmt.Sprint(g.Status().Problems), "[]")
}
