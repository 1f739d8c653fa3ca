package dht_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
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

// heirOf returns who owns a key once one of its owners has gone.
func heirOf(n *testnet.Net, key cert.Key, leaver *light.Member) *light.Member {
	before := n.Graph().Owners(key)
	rest := slices.DeleteFunc(slices.Clone(n.Graph().Ring("")), func(c *cert.Certificate) bool { return c.Peer == leaver.Host.ID() })
	after := slices.DeleteFunc(core.Window(len(before), rest, key), func(c *cert.Certificate) bool { return slices.Contains(before, c) })
	return n.Member(after[0])
}

// The publisher is gone, so that it cannot serve the new owner itself.
func TestLeavingHandsOverTheLastCopy(t *testing.T) {
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 2, Alphabet: 2}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(12, 0, "")
		nm, publisher := newName(), n.Add(authority.Terms{Client: true})
		owners, others := allOwners(n, keyOf(nm.String()))
		for slices.Contains(owners, heirOf(n, keyOf(nm.String()), owners[1])) { // it would be faulty
			nm = newName()
			owners, others = allOwners(n, keyOf(nm.String()))
		}
		c, value := block(blockNear(keyOf(nm.String()))), nm.version(1)
		awaitRoster(n)
		for _, m := range slices.Delete(slices.Clone(owners), 1, 2) {
			n.Corrupt(m, adversary.Drop)
		}
		n.Settle()
		check(publisher.DHT.Provide(t.Context(), c, true))
		check(publisher.DHT.PutValue(t.Context(), nm.String(), value))
		n.Crash(publisher)
		must(owners[1].DHT.Leave(t.Context()))
		n.Stop(owners[1])
		wantProvider(t, others[1], c, publisher)
		wantValue(t, others[1], nm, value)
	})
}

func TestLeavingCountsTheBlocksThatNoHeirHasTaken(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(24, 0, "")
		const count = 300
		check(n.Add(client).DHT.ProvideMany(t.Context(), hashes(count)))
		owners, _ := n.Owners(keyOf(block(0).Hash()))
		leaver := owners[0]
		heir, held := heirOf(n, keyOf(block(0).Hash()), leaver), len(ownedBy(n, leaver, count))
		ownedBefore := len(ownedBy(n, heir, count))
		heir.Host.RemoveStreamHandler(wire.CataloguesProtocol)
		stranded := must(leaver.DHT.Leave(t.Context()))
		n.Stop(leaver)
		// Another heir may have taken some of them, for another place.
		gained := len(ownedBy(n, heir, count)) - ownedBefore
		if gained == 0 || stranded == 0 || stranded > gained {
			t.Errorf("%d of %d blocks are said to be stranded, and the heir that took none has gained %d", stranded, held, gained)
		}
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
