package anon_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestTrimmingSparesTheConnectionsOfACircuit(t *testing.T) {
	cfg, manage := relays(), func(h host.Host) host.Host { return h }
	cfg.Wrap = func(h host.Host) host.Host { return manage(h) }
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		manage = n.Managed
		ring := grow(n, 24)
		for _, m := range ring {
			defer m.Host.ConnManager().Close()
		}
		// Neighbours are spared anyway.
		strangers := func(m *light.Member) []*light.Member {
			return slices.DeleteFunc(slices.Clone(ring), func(other *light.Member) bool {
				return other == m || slices.ContainsFunc(m.Table().Neighbours(), func(c *cert.Certificate) bool { return c.Key == key(other) })
			})
		}
		client := slices.MaxFunc(ring, func(a, b *light.Member) int { return len(strangers(a)) - len(strangers(b)) })
		guard, last := strangers(client)[0], strangers(client)[1]
		c := must(client.Anon.BuildAlong(t.Context(), key(guard), key(last)))
		conn := must(c.Open(t.Context(), "echo"))
		for _, m := range []*light.Member{client, guard} {
			var idle []host.Host
			for range 3 {
				idle = append(idle, n.Host())
				defer idle[len(idle)-1].ConnManager().Close()
				must(n.Links.ConnectPeers(m.Host.ID(), idle[len(idle)-1].ID()))
				m.Host.ConnManager().TagPeer(idle[len(idle)-1].ID(), "busy", 100)
			}
			time.Sleep(time.Second)
			m.Host.ConnManager().TrimOpenConns(t.Context())
			time.Sleep(time.Second)
			if !slices.ContainsFunc(idle, func(h host.Host) bool { return m.Host.Network().Connectedness(h.ID()) != network.Connected }) {
				t.Fatal("nothing was trimmed")
			}
			n.Must(echoes(conn, 100))
		}
		n.Must(c.Close())
		n.Eventually("both ends let go", time.Hour, func(context.Context) bool {
			return !client.Host.ConnManager().IsProtected(guard.Host.ID(), "") && !guard.Host.ConnManager().IsProtected(client.Host.ID(), "")
		})
	})
}
