package authority_test

import (
	"crypto/rand"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This runs on loopback, as a mock network has one host for each identity.
func TestOnlyNodesThatRunTogetherAreDuplicates(t *testing.T) {
	a := testnet.LoopbackAuthority(t, cert.DefaultParams(), authority.Settings{})
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	start := func() host.Host {
		h := must(libp2p.New(libp2p.Identity(key), libp2p.NoListenAddrs))
		t.Cleanup(func() { _ = h.Close() })
		return h
	}
	at := func(port string) *cert.Addresses {
		return must(cert.SignAddresses(key, []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/" + port)}))
	}
	first, second := start(), start()
	credential := must(member.Join(t.Context(), first, must(a.Invite(authority.Terms{}))))
	checkIn := func(when string, h host.Host, own, want *cert.Addresses) {
		t.Helper()
		got := must(credential.CheckIn(t.Context(), h, own)).Duplicate
		if (got == nil) != (want == nil) || got != nil && got.Seq != want.Seq {
			t.Fatalf("%s: the duplicate is %v, want %v", when, got, want)
		}
		if listed := must(a.Duplicates()); (len(listed) == 0) != (want == nil) || want != nil && (listed[0].ID != h.ID() || len(listed[0].Addrs) != 2) {
			t.Fatalf("%s: the operator sees %v", when, listed)
		}
	}

	old, moved, restarted := at("1"), at("2"), at("3")
	checkIn("at first", first, old, nil)
	checkIn("at a new address", first, moved, nil)
	checkIn("with a check-in that was overtaken", first, old, nil)
	checkIn("after a crash that left the connection open", second, restarted, nil)
	checkIn("again", second, restarted, nil)
	checkIn("when the first turns out to run", first, moved, restarted)
	if got := must(credential.CheckIn(t.Context(), second, restarted)).Duplicate; got == nil || got.Seq != moved.Seq {
		t.Errorf("the second is told of %v", got)
	}
}
