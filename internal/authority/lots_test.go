package authority_test

import (
	"crypto/rand"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// A gambler joins and leaves, and notes each place that it has been given.
type gambler struct {
	n      *testnet.Net
	places map[cert.Place]bool
}

// A stake is one of a gambler's identities, with its latest certificate.
type stake struct {
	*cert.Certificate
	h          host.Host
	credential *member.Credential
}

func newGambler(n *testnet.Net) gambler { return gambler{n, map[cert.Place]bool{}} }

// join takes a new identity, which is linked only to the authority.
func (g gambler) join(by member.Invitation) stake {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	g.n.Must(err)
	h := must(g.n.Links.AddPeer(key, testnet.AuthorityAddrs[0]))
	must(g.n.Links.LinkPeers(h.ID(), g.n.AuthorityHost.ID()))
	return g.joinAs(h, by)
}

func (g gambler) joinAs(h host.Host, by member.Invitation) stake {
	c := must(member.Join(g.n.T.Context(), h, by))
	if !c.Certificate.Client {
		g.places[cert.Place{Key: c.Certificate.Key, Vector: c.Certificate.Vector}] = true
	}
	return stake{c.Certificate, h, c}
}

func (g gambler) leave(s stake) stake {
	g.n.Must(s.credential.Leave(g.n.T.Context(), s.h))
	return s
}

func (g gambler) invitation(terms authority.Terms) member.Invitation {
	terms.Uses, terms.Validity = 1000, 1000*day
	return must(g.n.Authority.Invite(terms))
}

func (g gambler) wantDraws(want int) {
	g.n.T.Helper()
	if len(g.places) != want {
		g.n.T.Errorf("it has had %d places, want %d", len(g.places), want)
	}
}

// It keeps what owns the record, and has at most 8 members among 20 correct ones.
func TestJoiningAndLeavingChoosesNoPlace(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		const most = 8
		for range 20 {
			newGambler(n).join(must(n.Authority.Invite(authority.Terms{})))
		}
		g, target := newGambler(n), records.KeyOf([]byte("a chosen record"))
		invitation := g.invitation(authority.Terms{})
		var held []stake
		for range 12 {
			for len(held) < most {
				held = append(held, g.join(invitation))
			}
			members := must(n.Authority.Members())
			held = slices.DeleteFunc(held, func(s stake) bool {
				owns := slices.ContainsFunc(core.Window(6, members, target), func(c *cert.Certificate) bool { return c.Peer == s.Peer })
				if !owns {
					g.leave(s)
				}
				return !owns
			})
		}
		g.wantDraws(most)
	})
}

func TestAnAddressHasOnlyItsOwnDraws(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		g := newGambler(n.Net)
		for range 5 {
			n.Isolate(g.leave(g.joinAs(n.at(here), n.public)).Peer)
		}
		g.wantDraws(1)
		g.joinAs(n.at(there), n.public)
		g.wantDraws(2)
	})
}

func TestComingAndGoingFromOneAddressCannotSwellTheRoster(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		g := newGambler(n.Net)
		for range 24 {
			n.Isolate(g.leave(g.joinAs(n.at(here), n.public)).Peer)
		}
		if got := n.present(n.at(here), false).Refusal; got != callpb.Refusal_ADDRESS_RESTLESS {
			t.Errorf("the 25th gets %v", got)
		}
		g.joinAs(n.at(there), n.public)
	})
}

func TestNoWayOfComingBackBuysADraw(t *testing.T) {
	ways := map[string]struct {
		draws int
		round func(g gambler, a, b member.Invitation)
	}{
		"another invitation of the organisation": {1, func(g gambler, _, _ member.Invitation) {
			g.leave(g.join(g.invitation(authority.Terms{Org: "City Archive"})))
			g.leave(g.join(g.invitation(authority.Terms{Org: "city archive"})))
		}},
		"carrying the lot to another source": {2, func(g gambler, a, b member.Invitation) {
			g.leave(g.joinAs(g.leave(g.join(a)).h, b))
		}},
		"turning into a client": {1, func(g gambler, a, _ member.Invitation) {
			client := g.joinAs(g.leave(g.join(a)).h, g.invitation(authority.Terms{Client: true}))
			g.leave(g.joinAs(client.h, a))
		}},
		"being revoked": {1, func(g gambler, a, _ member.Invitation) {
			g.n.Must(g.n.Authority.Revoke(g.join(a).Peer))
		}},
		"lapsing": {1, func(g gambler, a, _ member.Invitation) {
			g.join(a)
			time.Sleep(time.Hour)
		}},
		"a lot that an earlier release has stored": {1, func(g gambler, a, _ member.Invitation) {
			s := g.join(a)
			g.n.Must(authority.ForgetLots(g.n.Authority))
			g.leave(s)
		}},
		"a move of the authority": {1, func(g gambler, a, _ member.Invitation) {
			g.leave(g.join(a))
			g.n.Serve(moved(g.n, g.n.Authority))
		}},
	}
	for name, way := range ways {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, briefLives(), func(_ *testing.T, n *testnet.Net) {
				g := newGambler(n)
				a, b := g.invitation(authority.Terms{}), g.invitation(authority.Terms{})
				for range 4 {
					way.round(g, a, b)
				}
				g.wantDraws(way.draws)
			})
		})
	}
}

// briefLives has a slot fall vacant within half an hour.
func briefLives() testnet.Config {
	cfg := testnet.Config{Params: cert.DefaultParams(), Settings: authority.Settings{CertificateLifetime: 5 * time.Minute}}
	cfg.Params.Epoch = 4 * time.Minute
	return cfg
}

func TestAPeerWhoseLotHasAnHeirIsANewcomer(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		g := newGambler(n)
		invitation := g.invitation(authority.Terms{})
		first := g.leave(g.join(invitation))
		heir := g.join(invitation)
		back := g.joinAs(first.h, invitation)
		if !heir.Succeeds(first.Certificate) || back.Key == heir.Key || back.Vector == heir.Vector || !isMember(n, heir.Peer) {
			t.Errorf("the first had %v, its heir has %v, and it has come back to %v", first.Place(), heir.Place(), back.Place())
		}
	})
}

// The backup knows nothing of the heir, and its forerunner is the first to call.
func TestARestoreBuysFewDrawsAndKeepsAnHeir(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		g, terms := newGambler(n), authority.Terms{Org: "City Archive"}
		first := g.leave(g.join(g.invitation(terms)))
		backup := restored(n, n.Authority)
		heir := g.join(g.invitation(terms))

		n.Serve(backup)
		invitation := g.invitation(terms)
		for range 4 {
			if s := g.leave(g.join(invitation)); s.Key == heir.Key {
				t.Fatal("a slot was given out twice")
			}
		}
		g.wantDraws(2)
		g.joinAs(first.h, invitation)
		must(heir.credential.CheckIn(t.Context(), heir.h, nil))
		if isMember(n, first.Peer) || !isMember(n, heir.Peer) {
			t.Error("the heir has not got its place back")
		}
	})
}

func TestAJoinCannotBeTimedOntoAVacancy(t *testing.T) {
	testnet.Run(t, briefLives(), func(t *testing.T, n *testnet.Net) {
		g := newGambler(n)
		join := func() stake { return g.join(must(n.Authority.Invite(authority.Terms{}))) }
		var first []stake
		for range 24 {
			first = append(first, join())
		}
		for _, s := range first {
			g.leave(s)
		}
		time.Sleep(time.Hour)
		var numbers []uint64
		for range 32 {
			numbers = append(numbers, joinNumber(join().Key))
		}
		vacated := func(number uint64) bool {
			return slices.ContainsFunc(first, func(s stake) bool { return joinNumber(s.Key) == number })
		}
		if !slices.ContainsFunc(numbers[24:], vacated) { // by chance, once in ten million
			t.Errorf("the vacancies went first: %v", numbers)
		}
		if slices.Sort(numbers); len(slices.Compact(numbers)) != 32 || numbers[31] != 31 {
			t.Errorf("the newcomers have not filled the first 32 slots: %v", numbers)
		}
	})
}

func TestAVacantSlotIsNotGivenWhileAnyForerunnerHasKeys(t *testing.T) {
	cfg := briefLives()
	cfg.Settings.CertificateLifetime = 5 * time.Hour
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		g := newGambler(n)
		invitation := g.invitation(authority.Terms{})
		first := g.leave(g.join(invitation))
		setLifetime(n, 5*time.Minute)
		g.leave(g.join(invitation))
		time.Sleep(time.Hour)
		if g.join(g.invitation(authority.Terms{})).Key == first.Key {
			t.Error("a stranger has the slot whose first holder can open its onions")
		}
	})
}
