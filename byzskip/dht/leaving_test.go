package dht_test

import (
	"context"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

func TestLeavingEndsAMembersRecordsAndNotThoseOfItsReturn(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(4, 0, "")
		reader, m, nm := n.Members[0], n.Members[1], newName()
		check(m.DHT.ProvideMany(t.Context(), hashes(20)))
		check(m.DHT.PutValue(t.Context(), nm.String(), nm.version(1)))
		wantProvider(t, reader, block(0), m)
		time.Sleep(time.Minute)
		if stranded := must(m.DHT.Leave(t.Context())); stranded > 0 {
			t.Errorf("%d records are stranded in a healthy network", stranded)
		}
		n.Stop(m)
		n.Eventually("its record is void", time.Minute, func(context.Context) bool { return len(providers(reader, block(0))) == 0 })
		wantTarget(t, reader, nm, 1) // which stands on the name's own key

		// Its new certificate expires before the one that has ended.
		settings := must(n.Authority.Settings())
		settings.CertificateLifetime = time.Hour
		check(n.Authority.Configure(settings))
		m = n.Start(m.Host, n.Enrol(m.Host, authority.Terms{Client: true}), light.Options{})
		check(m.DHT.Provide(t.Context(), block(-1), true))
		wantProvider(t, reader, block(-1), m)
	})
}

func TestAClientOutlivesItsFewEntryMembers(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(2, 0, "")
		client, entries := n.Add(authority.Terms{Client: true}), n.Correct()
		time.Sleep(3 * time.Minute)
		n.Grow(3, 0, "")
		for _, m := range entries {
			must(m.DHT.Leave(t.Context()))
			n.Stop(m)
		}
		time.Sleep(time.Minute)
		check(client.DHT.Provide(t.Context(), block(0), true))
	})
}

func TestAddressesAreDatedByTheAuthoritysTime(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		h := clock.Skewed{Host: n.Host(), By: 24 * time.Hour}
		credential := n.Enrol(h.Host, authority.Terms{Client: true}) // before its clock was set ahead
		m := n.Start(h, credential, light.Options{})
		check(m.DHT.Provide(t.Context(), block(0), true))
		key := h.Peerstore().PrivKey(h.ID())
		n.Crash(m)
		check(h.Close())

		time.Sleep(time.Minute)
		m = n.Start(n.HostWith(key), credential, light.Options{}) // elsewhere, with the right time
		check(m.DHT.Provide(t.Context(), block(0), true))
		for _, p := range providers(n.Members[0], block(0)) {
			if !p.Addrs[0].Equal(m.Host.Addrs()[0]) {
				t.Errorf("it is found at %v, and is at %v", p.Addrs, m.Host.Addrs())
			}
		}
	})
}
