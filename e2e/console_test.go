package e2e

import (
	"fmt"
	"html"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// commandsOn returns the commands that one section of the console shows.
func commandsOn(t *testing.T, console, id string) (commands []string) {
	_, page := httpGet(t, "http://"+console+"/")
	_, section, _ := strings.Cut(page, `<section id="`+id+`"`)
	section, _, _ = strings.Cut(section, "</section>")
	for _, m := range regexp.MustCompile(`<code class="command">(.*?)</code>`).FindAllStringSubmatch(section, -1) {
		commands = append(commands, html.UnescapeString(m[1]))
	}
	return commands
}

func TestTheConsolesCommandsLeadToANetworkThatIsWell(t *testing.T) {
	t.Parallel()
	s, console := newStage(t), "127.0.0.1:"+devnet.FreePort()
	o := rig.Operator{Program: tree.Skipstone(t), Dir: filepath.Join(t.TempDir(), "St John's `net`"), Port: devnet.FreePort()}
	o.Admin("init", "--listen", o.Addr(), "--private=false")
	o.Serve("--console", console)
	rig.Contains(t, o.Admin("status"), "public: anyone who can connect", "skipstone authority configure --private --dir")
	refuses(o, "has no members", "status", "--check")

	first := commandsOn(t, console, "start")
	rig.Equal(t, "the first steps", len(first), 4)
	s.run(step{machine: "operator", command: first[0]})
	s.run(step{machine: "node", command: strings.NewReplacer(s.places...).Replace(first[1])})
	s.run(step{machine: "node", command: first[2]})
	refuses(o, "have not been heard from", "status", "--check", "--json")
	s.run(step{machine: "node", command: first[3] + " &", shown: []string{"Daemon is ready"}})

	o.Admin("label", "node-1", "--org", "") // or it would hold all the slots
	for _, id := range []string{"public", "status", "invitations", "events"} {
		commands := commandsOn(t, console, id)
		rig.Equal(t, "there are commands under "+id, len(commands) > 0, true)
		for _, command := range commands {
			s.run(step{machine: "operator", command: command})
		}
	}
	script := o.Program
	script.Prefix = []string{"env", "SKIPSTONE_DIR=" + o.Dir}
	rig.Eventually(t, "the network is well", func() bool { return script.Succeeds("authority", "status", "--check") })
	rig.Contains(t, script.Run("authority", "status"), "private: ")
	script.Fails("give --dir", "authority", "status", "--dir", "")
	script.Fails("holds no authority", "authority", "status", "--dir", t.TempDir())
	script.Fails("is not empty", "devnet", "up")
}

func TestTheConsoleBeyondLoopback(t *testing.T) {
	t.Parallel()
	o, file, port := tree.Found(t), filepath.Join(t.TempDir(), "password"), devnet.FreePort()
	loopback := "127.0.0.1:" + port
	rig.Write(t, file, "twelve-letters")
	for _, flag := range []string{"--console-password-file", "--console-host", "--metrics", "--console"} {
		refuses(o, flag+" is empty", "serve", "--console", loopback, flag, "")
	}
	refuses(o, "give --console too", "serve", "--console-password-file", file)
	refuses(o, "give --console too", "serve", "--console-host", "console.test")
	refuses(o, "over the limit of 4096 bytes", "serve", "--console", loopback, "--console-password-file", "/dev/zero")
	latin1 := filepath.Join(t.TempDir(), "latin1")
	rig.Check(t, os.WriteFile(latin1, []byte("mot de passe tr\xe8s long"), 0o600))
	refuses(o, "UTF-8", "serve", "--console", loopback, "--console-password-file", latin1)

	server := o.Server("--console", "0.0.0.0:"+port, "--console-password-file", file, "--console-host", "console.test")
	rig.Contains(t, server.Output.String(), "plain HTTP", "http://"+loopback)
	for _, c := range []struct {
		host, password string
		want           int
	}{
		{"console.test", "twelve-letters", http.StatusOK}, {loopback, "twelve-letters", http.StatusOK},
		{"console.test", "", http.StatusUnauthorized}, {"other.test", "twelve-letters", http.StatusForbidden},
	} {
		// A listener on 127.0.0.1 alone would not answer at this address.
		request := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.2:"+port, nil))
		request.Host = c.host
		request.SetBasicAuth("me", c.password)
		response := rig.Must(new(http.Transport).RoundTrip(request))
		rig.Check(t, response.Body.Close())
		rig.Equal(t, fmt.Sprint(c), response.StatusCode, c.want)
	}
}

func TestRevokingByNameReachesOneOrganisation(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	o.Serve()
	peers := map[string]string{}
	for _, org := range []string{"St John's", "St John’s", "A&B", "AB", "Zürich", "Müller", "Muller", "ガス"} {
		peers[org] = rig.Must(joinAs(t, o.Admin("invite", "--uses", "2")))
		o.Admin("label", peers[org], "--org", org, "--label", org)
	}
	revokes := func(args []string, cancelled int, orgs ...string) {
		t.Helper()
		got := rig.Decode[struct {
			Revoked, Cancelled []string
			DryRun             bool
		}](o.Program, append([]string{"authority", "revoke", "--dir", o.Dir, "--json"}, args...)...)
		for i, org := range orgs {
			orgs[i] = peers[org]
		}
		slices.Sort(orgs)
		slices.Sort(got.Revoked)
		rig.Equal(t, fmt.Sprint(args), fmt.Sprint(got.Revoked, len(got.Cancelled), got.DryRun),
			fmt.Sprint(orgs, cancelled, slices.Contains(args, "--dry-run")))
	}
	revokes([]string{"--org", "st john's", "--dry-run"}, 2, "St John's", "St John’s")
	revokes([]string{"--org", "st john's"}, 2, "St John's", "St John’s")
	revokes([]string{"--org", "ab"}, 1, "AB")
	refuses(o, peers["Zürich"], "revoke", "zurich") // a label is only suggested
	revokes([]string{"--org", "zurich"}, 1, "Zürich")
	refuses(o, `give one of "Muller", "Müller"`, "revoke", "--org", "mùller")
	_, note, err := o.Try("authority", "revoke", "--dir", o.Dir, "--org", "muller")
	rig.Check(t, err)
	rig.Contains(t, note, `leaves out "Müller"`)
	revokes([]string{"--org", "muller"}, 0)                         // running it again must not reach the other one
	refuses(o, "there is no organisation", "revoke", "--org", "カス") // which is another word
	revokes([]string{"--org", "ガス"}, 1, "ガス")
	revokes([]string{"a&b", "--dry-run"}, 0, "A&B")
	revokes([]string{peers["A&B"]}, 0, "A&B")
	left := list(o, "members")
	rig.Equal(t, "who is left", fmt.Sprint(len(left), left[0].Org), "1Müller")
}

func TestAServerThatHangsIsNotWell(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	hung := rig.Must(net.Listen("tcp", "127.0.0.1:"+o.Port)) // the system takes its connections
	defer hung.Close()
	refuses(o, "nothing answers", "status", "--check")
}
