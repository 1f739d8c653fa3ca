package dht_test

import (
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// There are 3k faulty members, which is enough to fill a draw.
func TestNewcomersFindTheHonestWhenOnlyTheFaultyReachTheAuthority(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(12, 9, adversary.Collude)
		honest := n.Correct()
		for _, m := range honest {
			n.Must(n.Links.UnlinkPeers(m.Host.ID(), n.AuthorityHost.ID()))
			n.Must(m.Host.Network().ClosePeer(n.AuthorityHost.ID()))
		}
		time.Sleep(time.Hour)
		nm := newName()
		n.Must(honest[0].DHT.PutValue(t.Context(), nm.String(), nm.version(1)))
		newest := nm.version(2)
		n.Must(honest[0].DHT.PutValue(t.Context(), nm.String(), newest))
		for _, terms := range []authority.Terms{{Client: true}, {}} {
			newcomer := n.Add(terms)
			time.Sleep(time.Minute)
			isHonest := func(c *cert.Certificate) bool { return slices.Contains(honest, n.Member(c)) }
			if !slices.ContainsFunc(newcomer.Table().Neighbours(), isHonest) {
				t.Fatalf("a newcomer (client: %v) knows only faulty members", terms.Client)
			}
			wantValue(t, newcomer, nm, newest)
		}
	})
}

func TestNewcomersFindTheFewThatRunAmongTheLongDead(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(6, 0, "")
		running := map[peer.ID]bool{}
		for _, m := range n.Members {
			running[m.Host.ID()] = true
		}
		for range 30 {
			h := n.Host()
			must(n.Enrol(h, authority.Terms{}).CheckIn(t.Context(), h, must(cert.SignAddresses(h.Peerstore().PrivKey(h.ID()), h.Addrs()))))
			n.Must(h.Close())
		}
		time.Sleep(time.Hour)
		nm := newName()
		newest := nm.version(1)
		n.Must(n.Members[0].DHT.PutValue(t.Context(), nm.String(), newest))
		for _, terms := range []authority.Terms{{Client: true}, {}} {
			h := n.Host()
			credential := n.Enrol(h, terms)
			alive := slices.DeleteFunc(slices.Clone(credential.Contacts), func(c cert.Contact) bool { return !running[c.Peer] })
			if len(alive) != len(running) {
				t.Errorf("it was introduced to %d of the %d that run", len(alive), len(running))
			}
			wantValue(t, n.Start(h, credential, light.Options{}), nm, newest)
		}
	})
}
