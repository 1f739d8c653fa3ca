package authority_test

import (
	"errors"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func wantError(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("%q does not say %q", err, word)
		}
	}
}

func joinNumber(k cert.Key) uint64 { return bits.Reverse64(k.Position()) }

func TestSlotsFillGroupsInOrderAndEachAtRandom(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		var numbers []uint64
		for i := range uint64(64) {
			number := joinNumber(n.Enrol(n.Host(), authority.Terms{}).Certificate.Key)
			if bits.Len64(number) != bits.Len64(i) || slices.Contains(numbers, number) {
				t.Fatalf("join %d got number %d after %v", i, number, numbers)
			}
			numbers = append(numbers, number)
		}
		if slices.IsSorted(numbers[32:]) { // by chance, once in 32!
			t.Errorf("a group filled in order: %v", numbers)
		}
	})
}

func TestConcurrentJoinsUseAnInvitationUpExactly(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		invitation := must(n.Authority.Invite(authority.Terms{Uses: 10}))
		var joins sync.WaitGroup
		errs := make([]error, 25)
		for i := range errs {
			h := n.Host()
			joins.Go(func() { _, errs[i] = member.Join(t.Context(), h, invitation) })
		}
		joins.Wait()
		errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
		members := slices.CompactFunc(must(n.Authority.Members()), func(a, b *cert.Certificate) bool { return a.Key == b.Key })
		if len(errs) != 15 || len(members) != 10 {
			t.Fatalf("%d refused and %d distinct keys, want 15 and 10", len(errs), len(members))
		}
		wantError(t, errs[0], member.ErrInvitation, "used up", "new one")
	})
}

func TestNobodyRollsForABetterPlace(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h, invitation := n.Host(), must(n.Authority.Invite(authority.Terms{}))
		first := must(member.Join(t.Context(), h, invitation))
		same := func(when string, c *member.Credential) {
			if c.Certificate.Key != first.Certificate.Key || c.Certificate.Vector != first.Certificate.Vector {
				t.Errorf("another place %s", when)
			}
		}
		same("with the same invitation", must(member.Join(t.Context(), h, invitation)))
		same("with a new invitation", n.Enrol(h, authority.Terms{}))

		n.Must(first.Leave(t.Context(), h))
		if members := must(n.Authority.Members()); len(members) != 0 {
			t.Errorf("still a member after leaving")
		}
		_, err := first.CheckIn(t.Context(), h, nil)
		wantError(t, err, member.ErrNotMember, "new invitation")
		_, err = member.Join(t.Context(), h, invitation)
		wantError(t, err, member.ErrInvitation, "used up")
		same("after leaving", n.Enrol(h, authority.Terms{}))
	})
}

func TestRefusalsNameTheirRemedy(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h, brief := n.Host(), must(n.Authority.Invite(authority.Terms{Validity: time.Hour}))
		time.Sleep(time.Hour)
		_, err := member.Join(t.Context(), h, brief)
		wantError(t, err, member.ErrInvitation, "expired at", "new one")

		_, err = member.Join(t.Context(), h, authority.WithOtherSecret(must(n.Authority.Invite(authority.Terms{}))))
		wantError(t, err, member.ErrInvitation, "does not know it", "new one")

		_, err = n.Enrol(n.Host(), authority.Terms{}).CheckIn(t.Context(), h, nil)
		wantError(t, err, member.ErrNotMember)

		n.Isolate(n.AuthorityHost.ID())
		_, err = member.Join(t.Context(), h, must(n.Authority.Invite(authority.Terms{})))
		wantError(t, err, member.ErrUnreachable, "/ip4/127.0.0.1/tcp/4100", "authority serve")
	})
}

func TestAShortCertificateIsRenewedFromHalfLifeAndAfterExpiry(t *testing.T) {
	testnet.Run(t, testnet.Config{Settings: authority.Settings{CertificateLifetime: 10 * time.Hour}}, func(t *testing.T, n *testnet.Net) {
		h := n.Host()
		c := n.Enrol(h, authority.Terms{})
		for _, step := range []struct {
			wait    time.Duration
			renewed bool
		}{{4 * time.Hour, false}, {2 * time.Hour, true}, {30 * time.Hour, true}} {
			time.Sleep(step.wait)
			next := must(c.CheckIn(t.Context(), h, nil))
			if renewed := next.Certificate.Expires.After(c.Certificate.Expires); renewed != step.renewed || next.Certificate.Vector != c.Certificate.Vector {
				t.Errorf("after %v: renewed is %v", step.wait, renewed)
			}
			c = next
		}
	})
}

func TestIntroducersAreThreeKOtherMembers(t *testing.T) {
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 2, Alphabet: 2}}, func(t *testing.T, n *testnet.Net) {
		for i := range 10 {
			h := n.Host()
			c := n.Enrol(h, authority.Terms{})
			c = must(c.CheckIn(t.Context(), h, must(cert.SignAddresses(h.Peerstore().PrivKey(h.ID()), h.Addrs()))))
			peers := map[string]bool{}
			for _, contact := range c.Contacts {
				peers[string(contact.Peer)] = contact.Addresses != nil
			}
			if len(peers) != min(i, 6) || peers[string(h.ID())] {
				t.Errorf("member %d got %d introducers", i, len(peers))
			}
		}
	})
}

func TestNamedKeys(t *testing.T) {
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 2, Alphabet: 2, NamedKeys: true, Epoch: time.Minute}, Settings: authority.Settings{CertificateLifetime: time.Hour}}, func(t *testing.T, n *testnet.Net) {
		terms := authority.Terms{Key: "sensor/大阪/17"}
		rival := must(n.Authority.Invite(terms))
		h := n.Host()
		c := n.Enrol(h, terms)
		if c.Certificate.Key != terms.Key {
			t.Errorf("got key %q", c.Certificate.Key)
		}
		_, err := member.Join(t.Context(), n.Host(), rival)
		wantError(t, err, member.ErrInvitation, "taken its key")
		_, err = n.Authority.Invite(authority.Terms{})
		wantError(t, err, nil, "named keys")
		_, err = n.Authority.Invite(authority.Terms{Key: "a", Uses: 2})
		wantError(t, err, nil, "one member")

		n.Must(c.Leave(t.Context(), h))
		_, err = n.Authority.Invite(terms)
		wantError(t, err, nil, "belongs to a member")
		time.Sleep(2 * time.Hour)
		n.Enrol(n.Host(), terms)
	})
}

func TestFilesArePrivateAndNeverReplaced(t *testing.T) {
	dir, settings := t.TempDir(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}
	_, err := authority.Open(dir)
	wantError(t, err, os.ErrNotExist, "authority init")
	a := must(authority.Init(dir, cert.DefaultParams(), settings))
	_, err = authority.Init(dir, cert.DefaultParams(), settings)
	wantError(t, err, os.ErrExist, "already holds")
	if must(authority.Open(dir)).Charter().Network != a.Charter().Network {
		t.Error("a second init replaced the network")
	}
	if entries := must(os.ReadDir(dir)); len(entries) != 1 || must(entries[0].Info()).Mode().Perm() != 0o600 {
		t.Errorf("the folder holds %v", entries)
	}

	h := must(a.NewHost())
	defer h.Close()
	_, err = a.NewHost()
	wantError(t, err, nil, "running already")
}

func TestCredentialFile(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Add(authority.Terms{})
		path, c := filepath.Join(t.TempDir(), "new", "credential.json"), n.Enrol(n.Host(), authority.Terms{})
		c.ClockOffset = -3 * time.Hour
		n.Must(c.Save(path))
		got := must(member.LoadCredential(path))
		if got.Certificate.Key != c.Certificate.Key || got.ClockOffset != c.ClockOffset || len(got.Contacts) != 1 || len(got.AuthorityAddrs) != 1 {
			t.Errorf("got %+v", got)
		}
		if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 {
			t.Errorf("mode %v", mode)
		}

		text := string(must(os.ReadFile(path)))
		n.Must(os.WriteFile(path, []byte(strings.Replace(text, `"Version": 1`, `"Version": 2`, 1)), 0o600))
		_, err := member.LoadCredential(path)
		wantError(t, err, nil, "upgrade")
		n.Must(os.WriteFile(path, []byte(text[:len(text)/2]), 0o600))
		_, err = member.LoadCredential(path)
		wantError(t, err, nil, "damaged", "join again")
	})
}

func TestAClientWithAMembersInvitationBecomesAMember(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		h, invitation := n.Host(), must(n.Authority.Invite(authority.Terms{}))
		client := n.Enrol(h, authority.Terms{Client: true})
		promoted := must(member.Join(t.Context(), h, invitation)).Certificate
		if !client.Certificate.Client || promoted.Client || len(must(n.Authority.Members())) != 1 {
			t.Fatalf("it was %v and is %v", client.Certificate, promoted)
		}
		_, err := member.Join(t.Context(), n.Host(), invitation)
		wantError(t, err, member.ErrInvitation, "used up")
		if again := n.Enrol(h, authority.Terms{Client: true}).Certificate; again.Client || again.Key != promoted.Key {
			t.Errorf("a client's invitation has made it %v", again)
		}
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
