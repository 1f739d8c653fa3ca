package byzskip_test

import (
	"slices"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

func TestUninvitedMembersStayOutOfAClientsTable(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(8, 0, "")
		client := n.Add(authority.Terms{Client: true})
		n.Grow(0, 6, adversary.Collude) // too late to be among its introducers
		n.Isolate(n.AuthorityHost.ID())
		before := definition.Keys(client.Table().Neighbours())
		for _, m := range n.Members {
			if m.Faulty == nil {
				continue
			}
			self := m.Faulty.Self()
			s := must(m.Faulty.NewStream(t.Context(), self, client.Host.ID(), wire.OverlayProtocol))
			encoder := wire.NewEncoder(self, m.Faulty.Addresses)
			check(frame.Write(s, encoder.Encode(self, &core.Ask{Nonce: 1, Digest: 1})))
			check(frame.Write(s, encoder.Encode(self, &core.Tell{Nonce: 1, Digest: 1})))
			check(s.Close())
		}
		for _, wait := range []time.Duration{time.Second, 90 * time.Second} {
			time.Sleep(wait)
			if after := definition.Keys(client.Table().Neighbours()); len(before) < 8 || !slices.Equal(before, after) {
				t.Fatalf("the entries were %v, and are %v", before, after)
			}
		}
		must(client.Node.Lookup(t.Context(), "key"))
	})
}
