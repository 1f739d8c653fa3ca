package byzskip_test

import (
	"context"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	trimming "github.com/libp2p/go-libp2p/p2p/net/connmgr"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// A limitedHost has a connection manager that states a limit, and never trims.
type limitedHost struct {
	host.Host
	connmgr.NullConnMgr
	highWater int
}

func (h limitedHost) Close() error                     { return h.Host.Close() }
func (h limitedHost) ConnManager() connmgr.ConnManager { return h }
func (h limitedHost) GetInfo() trimming.CMInfo         { return trimming.CMInfo{HighWater: h.highWater} }

func TestAMemberConnectsAheadWithinItsManagersLimit(t *testing.T) {
	const members = 48
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 2, Alphabet: 2}}, func(t *testing.T, n *testnet.Net) {
		join := func(h host.Host, opts ...byzskip.Option) *light.Member {
			return n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{Node: opts})
		}
		for range members {
			join(n.Host(), byzskip.WithoutShortcuts())
		}
		n.Settle()
		// afterStart returns a newcomer's connections, and the most hops of its lookups.
		afterStart := func(h host.Host, opts ...byzskip.Option) (connections, hops int) {
			m := join(h, opts...)
			n.Eventually("it has the roster", time.Minute, func(context.Context) bool { return m.Node.Status().Listed == len(n.Members) })
			time.Sleep(20 * time.Second)
			connections = len(h.Network().Conns())
			for _, other := range n.Members[:members] {
				result, err := m.Node.Lookup(t.Context(), other.Certificate().Key)
				n.Must(err)
				hops = max(hops, result.Hops)
			}
			return connections, hops
		}
		if connections, hops := afterStart(n.Host(), byzskip.WithoutShortcuts()); connections >= 42 || hops < 2 {
			t.Errorf("without shortcuts: %d connections, and %d hops", connections, hops)
		}
		if connections, _ := afterStart(limitedHost{Host: n.Host(), highWater: 48}); connections < 42 || connections >= 48 {
			t.Errorf("with a limit of 48: %d connections", connections)
		}
		if connections, hops := afterStart(n.Host()); connections < members || hops != 1 {
			t.Errorf("with no limit: %d connections, and %d hops", connections, hops)
		}
	})
}
