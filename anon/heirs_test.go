package anon_test

import (
	"context"
	"crypto/rand"
	"errors"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// awaitRoster waits until every member's roster lists them all.
func awaitRoster(n *testnet.Net) {
	n.Eventually("the roster has gone round", 5*time.Minute, func(context.Context) bool {
		for _, m := range n.Members {
			for _, other := range n.Members {
				if m.Anon.View().Roster().Addrs(other.Host.ID()) == nil {
					return false
				}
			}
		}
		return true
	})
}

// The fourth member is just enough for a circuit, and the authority has yet to list it.
func TestANewcomerRelaysBeforeItIsListedIfItMust(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		builder := grow(n, 3)[0]
		awaitRoster(n)
		n.AuthorityHost.RemoveStreamHandler(wire.RosterProtocol)
		grow(n, 1)
		if listed := builder.Anon.View().Slots().Listed; len(listed) != 3 {
			t.Fatalf("%d are listed", len(listed))
		}
		c, err := builder.Anon.Client().Build(t.Context(), 0)
		n.Must(err)
		n.Must(c.Close())
	})
}

// The first holder comes back in the end, as its own heir's heir, with the keys that it has saved.
func TestAForerunnerOpensNothingForItsHeir(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		client := grow(n, 6)[0]
		invitation := must(n.Authority.Invite(authority.Terms{Uses: 3}))
		first := n.Host()
		saved := light.Options{Anon: []anon.Option{anon.WithStateFile(filepath.Join(t.TempDir(), "anon.json"))}}
		var kept []ibe.Key
		for generation, h := range []host.Host{first, n.Host(), first} {
			var options light.Options
			if h == first {
				options = saved
			}
			holder := n.Start(h, must(member.Join(t.Context(), h, invitation)), options)
			n.Settle()
			awaitRoster(n)
			if got := holder.Certificate().Generation; got != uint64(generation) {
				t.Fatalf("holder %d is of generation %d", generation, got)
			}
			opens := func(k ibe.Key) bool {
				_, _, err := onionTo(client, key(holder), nil).Peel(k, time.Now())
				return err == nil
			}
			if slices.ContainsFunc(kept, opens) {
				t.Errorf("a forerunner opens the onions of holder %d", generation)
			}
			delivered := counting(metrics.Onions, "delivered")
			check(sendOnion(t.Context(), client, key(holder), onionTo(client, key(holder), nil)))
			if time.Sleep(time.Second); delivered() != 1 {
				t.Errorf("holder %d does not open its onion", generation)
			}
			check(must(client.Anon.BuildAlong(t.Context(), key(n.Members[1]), key(holder))).Close())
			kept = append(kept, holder.Anon.View().CurrentKeys(holder.Anon.View().SlotKeys())...)
			must(holder.DHT.Leave(t.Context()))
			n.Stop(holder)
		}
	})
}

// The forerunner keeps running, and its heir calls before anyone has heard of the ending.
func TestAnHeirIsNoConflictAndNoFurtherOwner(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		invitation := must(n.Authority.Invite(authority.Terms{Uses: 2}))
		h, heirHost := n.Host(), n.Host()
		forerunner := n.Start(h, must(member.Join(t.Context(), h, invitation)), light.Options{})
		n.Settle()
		witness := n.Members[0]
		for _, m := range n.Members[:5] {
			n.Must(n.Links.UnlinkPeers(m.Host.ID(), n.AuthorityHost.ID()))
			n.Must(m.Host.Network().ClosePeer(n.AuthorityHost.ID()))
		}
		check(forerunner.Node.Credential().Leave(t.Context(), h))
		heir := n.Start(heirHost, must(member.Join(t.Context(), heirHost, invitation)), light.Options{})
		for range 20 {
			owners := must(witness.Node.Lookup(t.Context(), key(heir))).Owners
			if len(slices.DeleteFunc(owners, func(c *cert.Certificate) bool { return c.Key != key(heir) })) > 1 {
				t.Fatal("one slot counts as two owners")
			}
			time.Sleep(100 * time.Millisecond)
		}
		n.Stop(forerunner)
		n.Settle()
		for _, m := range n.Members {
			if conflicts := m.Node.Status().Conflicts; len(conflicts) > 0 {
				t.Errorf("%s blames the authority", key(m))
			}
		}
	})
}

// A crowd has had all the low slots, so no member has one of a name's usual points.
func TestACrowdThatHasLeftSlowsNoCircuitAndStopsNoVisit(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		const crowd = 256
		invitation := must(n.Authority.Invite(authority.Terms{Uses: crowd}))
		var leaves []func()
		for range crowd {
			identity, _, err := crypto.GenerateEd25519Key(rand.Reader)
			check(err)
			h := must(n.Links.AddPeer(identity, testnet.AuthorityAddrs[0]))
			must(n.Links.LinkPeers(h.ID(), n.AuthorityHost.ID()))
			credential := must(member.Join(t.Context(), h, invitation))
			leaves = append(leaves, func() { check(errors.Join(credential.Leave(t.Context(), h), h.Close())) })
		}
		for _, leave := range leaves {
			leave()
		}
		ring := grow(n, 8)
		awaitRoster(n)

		const builds = 12
		began := time.Now()
		for i := range builds {
			check(must(ring[i%4].Anon.Client().Build(t.Context(), 0)).Close())
		}
		took := time.Since(began) / builds
		if t.Logf("a build takes %v", took); took > 40*testnet.Latency {
			t.Error("that is too long")
		}
		offer(t, ring[0], "clinic")
		began = time.Now()
		check(visit(t, ring[1], "clinic"))
		if took := time.Since(began); took > time.Second { // after two, the visitor knocks
			t.Errorf("a visit takes %v", took)
		}
	})
}
