package authority

import (
	"crypto/ed25519"
	"strings"
	"testing"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

func multiaddrs(texts ...string) (addrs []ma.Multiaddr) {
	for _, text := range texts {
		addrs = append(addrs, ma.StringCast(text))
	}
	return addrs
}

func wantRefusal(t *testing.T, err error, cause string) {
	t.Helper()
	if (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want %q", err, cause)
	}
}

func listening(t *testing.T) (*Authority, Settings) {
	s := Settings{Listen: multiaddrs("/ip4/127.0.0.1/tcp/4100")}
	a, err := Init(t.TempDir(), cert.DefaultParams(), s)
	if err != nil {
		t.Fatal(err)
	}
	return a, s
}

func TestAnAddressThatNobodyCanDialIsRefused(t *testing.T) {
	a, s := listening(t)
	for addr, cause := range map[string]string{
		"/ip4/192.0.2.1/tcp/4100":                             "",
		"/dns/example.org/tcp/443":                            "",
		"/dnsaddr/example.org":                                "",
		"/ip4/0.0.0.0/tcp/4100":                               "unspecified",
		"/ip6/::/tcp/4100":                                    "unspecified",
		"/dns4/0.0.0.0/tcp/4100":                              "unspecified",
		"/ip4/224.0.0.1/tcp/4100":                             "multicast",
		"/ip4/255.255.255.255/tcp/4100":                       "broadcast",
		"/ip6/fe80::1/tcp/4100":                               "link-local",
		"/ip4/192.0.2.1/tcp/0":                                "port 0",
		"/ip4/192.0.2.1":                                      "no transport",
		"/tcp/4100":                                           "must begin with",
		"/ip4/192.0.2.1/udp/4100":                             "lacks that transport",
		"/ip4/192.0.2.1/tcp/4100/ws":                          "lacks that transport",
		"/ip4/192.0.2.1/udp/4100/quic-v1":                     "does not listen by QUIC",
		"/ip4/192.0.2.1/tcp/4100/p2p/" + a.Network().String(): "peer ID",
	} {
		s.Announce = multiaddrs("/ip4/192.0.2.9/tcp/4100", addr)
		_, err := Init(t.TempDir(), cert.DefaultParams(), s)
		wantRefusal(t, err, cause)
		wantRefusal(t, a.Configure(s), cause)
		if cause != "" {
			_, err = a.AddServer(t.TempDir(), s)
			wantRefusal(t, err, cause)
		}
	}

	s.Announce = multiaddrs("/ip4/192.0.2.1/tcp/4100")
	wantRefusal(t, a.Configure(s), "")
	s.Listen = multiaddrs("/ip4/127.0.0.1/udp/4100/quic-v1")
	wantRefusal(t, a.Configure(s), "does not listen by TCP")
}

func TestAStoredAddressThatNobodyCanDialIsInNoInvitationAndCanBeMended(t *testing.T) {
	a, s := listening(t)
	store := func(texts ...string) {
		s.Announce = multiaddrs(texts...)
		wantRefusal(t, a.db.Update(func(tx *storage.Tx) error {
			return tx.ChangeOwn(func(own *pb.Settings) { own.Announce = wire.EncodeAddrs(s.Announce) })
		}), "")
	}
	store("/ip4/0.0.0.0/tcp/4100", "/ip4/192.0.2.1/tcp/4100/p2p/"+a.Network().String())
	inv, err := a.Invite(Terms{})
	if got := addrsOf(inv); err != nil || len(got) != 1 || got[0].String() != "/ip4/192.0.2.1/tcp/4100" {
		t.Errorf("the invitation has %v: %v", got, err)
	}

	store("/ip4/0.0.0.0/tcp/4100")
	a, err = Open(a.db.Dir)
	if err != nil {
		t.Fatal(err)
	}
	_, err = a.Invite(Terms{})
	wantRefusal(t, err, "configure --announce")
	council := &cert.Council{Quorum: 1, Stewards: []cert.Steward{{Key: cert.StewardKey(ed25519.NewKeyFromSeed(make([]byte, 32))[32:])}}}
	wantRefusal(t, a.Propose(Proposal{Council: council}), "")
	wantRefusal(t, a.Propose(Proposal{Rotate: true}), "configure --announce")
	s.Neighbourhood = 2
	wantRefusal(t, a.Configure(s), "")
	s.Announce = multiaddrs("/ip4/192.0.2.1/tcp/4100")
	wantRefusal(t, a.Configure(s), "")
	_, err = a.Invite(Terms{})
	wantRefusal(t, err, "")
}
