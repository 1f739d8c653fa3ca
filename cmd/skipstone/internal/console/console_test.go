package console_test

import (
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/console"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

const (
	folder = "/srv/St John's net"
	week   = 7 * 24 * time.Hour
	// hostile tries to leave an element, an attribute, a style and a drawing, and to turn the text.
	hostile = `"'></title></style></svg><img src=//evil.example/x onerror=alert(1)><script>document.title='run'</script>{{.}}` + "\u202e\x1b[2J\n"
)

// A network is made up, so that it can be of any size.
type network struct {
	census authority.Census
	events []authority.Event
}

func (n *network) Census() (*authority.Census, error)    { return &n.census, nil }
func (n *network) Events(int) ([]authority.Event, error) { return n.events, nil }

func (*network) Departures() ([]authority.Event, error) { return nil, nil }
func (*network) Stopped() error                         { return nil }

// A served authority is a real one, with what its server has reported.
type served struct {
	*authority.Authority
	stopped error
}

func (s served) Stopped() error { return s.stopped }

func peerID(i int) peer.ID {
	seed := binary.BigEndian.AppendUint64(make([]byte, ed25519.SeedSize-8), uint64(i))
	return rig.Must(peer.IDFromPrivateKey(rig.Must(crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed)))))
}

// madeUp has one silent member in seventeen, and one about to expire.
func madeUp(members int, orgs ...string) *network {
	now, random := time.Now(), rand.New(rand.NewPCG(1, 2))
	n := &network{census: authority.Census{Taken: now, Private: true, BackedUp: now.Add(-9 * time.Hour), Charter: &cert.Charter{Network: peerID(-1), Params: cert.DefaultParams()}}}
	for i, org := range orgs {
		p := authority.Profile{Label: "servers", Org: org, Invitation: member.InvitationID(fmt.Sprintf("%012x", random.Uint64()>>16))}
		n.census.Invitations = append(n.census.Invitations, authority.InvitationInfo{Profile: p, Expires: now.Add(week / 2), UsesLeft: i % 3})
		n.events = append(n.events, authority.Event{Time: now.Add(-time.Hour), Kind: authority.Invited, Profile: p})
	}
	for i := range members {
		m := authority.Member{
			Certificate: &cert.Certificate{Key: cert.SlotKey(uint64(i)), Peer: peerID(i), Issued: now.Add(-week / 7), Expires: now.Add(week * 6 / 7)},
			Profile:     authority.Profile{Label: fmt.Sprintf("node-%05d", i), Org: orgs[i%len(orgs)]},
			Seen:        now.Add(-time.Duration(random.IntN(600)) * time.Second), Version: "v0.2.0", Informed: true,
		}
		if i%17 == 5 {
			m.Seen = now.Add(-3 * time.Hour)
		} else if i == 9 {
			m.Seen, m.Issued, m.Expires = now.Add(-week/2), now.Add(-week*6/7), now.Add(week/7)
		}
		n.census.Members = append(n.census.Members, m)
		n.events = append(n.events, authority.Event{Time: now.Add(-time.Minute), Kind: authority.Admitted, Peer: m.Peer, Profile: m.Profile})
	}
	slices.SortFunc(n.census.Members, func(a, b authority.Member) int { return strings.Compare(string(a.Key), string(b.Key)) })
	return n
}

func serve(t *testing.T, source console.Source, access console.Access) string {
	s := httptest.NewServer(console.New(source, folder, access))
	t.Cleanup(s.Close)
	return s.URL
}

func ask(t *testing.T, method, url, host, password string) (*http.Response, string) {
	t.Helper()
	request := rig.Must(http.NewRequestWithContext(t.Context(), method, url, nil))
	if request.Host = host; password != "" {
		request.SetBasicAuth("anyone", password)
	}
	response, err := http.DefaultClient.Do(request)
	rig.Check(t, err)
	defer response.Body.Close()
	return response, string(rig.Must(io.ReadAll(response.Body)))
}

func TestOnlyReadingIsServedAndOnlyByOurNames(t *testing.T) {
	url := serve(t, madeUp(3, "Archive"), console.Access{Hosts: []string{"Console.example.org", ""}})
	for _, c := range []struct {
		method, path, host string
		want               int
	}{
		{"GET", "/", "", 200}, {"GET", "/", "localhost:8080", 200}, {"GET", "/", "[::1]", 200}, {"GET", "/", "console.example.org.:443", 200},
		{"GET", "/?page=-1&q=%ff", "", 200}, {"GET", "/?page=99999999999999999999", "", 200},
		{"GET", "/", "evil.example", 403}, {"GET", "/", "localhost.evil.example", 403}, {"GET", "/", "127.0.0.1.evil.example", 403},
		{"GET", "/", "192.0.2.1", 403}, {"GET", "/", "8080", 403}, {"GET", "/", "a!b", 403},
		{"POST", "/", "", 405}, {"DELETE", "/", "", 405}, {"GET", "/authority.db", "", 404},
	} {
		response, body := ask(t, c.method, url+c.path, c.host, "")
		rig.Equal(t, fmt.Sprint(c), response.StatusCode, c.want)
		rig.Equal(t, "it shows a member", strings.Contains(body, "node-00001"), c.want == 200)
		rig.Contains(t, response.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	}
}

func TestAPasswordIsAskedForAndCannotBeGuessedQuickly(t *testing.T) {
	const password = "correct horse"
	url := serve(t, madeUp(3, "Archive"), console.Access{Password: password})
	status := func(given string) int {
		response, _ := ask(t, "GET", url, "", given)
		return response.StatusCode
	}
	for range 20 {
		rig.Equal(t, "with none", status(""), 401)
		rig.Equal(t, "with the right one", status(password), 200)
	}
	rig.Equal(t, "with a wrong one", status(password+"!"), 401)
	for guesses := 0; status("guess") != 429; guesses++ {
		rig.Equal(t, "too many guesses are answered", guesses > 50, false)
	}
}

func TestThePageHasNoInvitationsSecret(t *testing.T) {
	a := rig.Must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/4100")}}))
	inv := rig.Must(a.Invite(authority.Terms{Label: "reading room"}))
	_, body := ask(t, "GET", serve(t, served{Authority: a}, console.Access{}), "", "")
	rig.Contains(t, body, "reading room", string(inv.ID()), "Nobody has joined yet")
	if _, err := member.ParseInvitation(body); err == nil {
		t.Error("the page has the invitation")
	}
	if _, err := member.ParseInvitation(body + inv.Encode()); err != nil {
		t.Error("it would not have been found there:", err)
	}
}

func TestThePageDoesNotGrowWithTheNetwork(t *testing.T) {
	url := serve(t, madeUp(10_000, "Archive", "Library", "Museum"), console.Access{})
	_, first := ask(t, "GET", url, "", "")
	rig.Equal(t, "the page is under 100 kB", len(first) < 100_000, true)
	rig.Contains(t, first, "1 to 50 of 10000")
	_, last := ask(t, "GET", url+"/?page=200", "", "")
	rig.Contains(t, last, "9951 to 10000 of 10000")
	_, found := ask(t, "GET", url+"/?org=LIBRARY&page=2", "", "")
	rig.Contains(t, found, "51 to 100 of 3333", "org=LIBRARY&amp;page=3")
}

func BenchmarkAPageOfTenThousand(b *testing.B) {
	handler := console.New(madeUp(10_000, "Archive", "Library", "Museum"), folder, console.Access{})
	for b.Loop() {
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://localhost/?q=library", nil))
	}
}
