package byzskip_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

type addressedHost struct {
	host.Host
	addrs []ma.Multiaddr
}

func (h addressedHost) Addrs() []ma.Multiaddr { return h.addrs }

func TestTheAddressesThatMatterAreTheLastToBeCut(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		h := addressedHost{Host: n.Host()}
		for i := range 200 {
			h.addrs = append(h.addrs, ma.StringCast(fmt.Sprintf("/ip4/10.0.0.%d/tcp/4001", i)))
		}
		chosen, public := ma.StringCast("/dns4/"+strings.Repeat("long.", 20)+"localhost/tcp/4001"), ma.StringCast("/ip4/11.0.0.1/udp/4001/quic-v1")
		h.addrs = append(h.addrs, public, chosen)
		n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{Node: []byzskip.Option{byzskip.WithAnnounced(chosen)}})
		n.Settle()

		got := n.Members[3].Node.Self().AddrInfo().Addrs
		if len(got) >= len(h.addrs) || !slices.EqualFunc(got[:2], []ma.Multiaddr{chosen, public}, ma.Multiaddr.Equal) {
			t.Errorf("%d of %d addresses are signed, beginning with %v", len(got), len(h.addrs), got[:2])
		}
	})
}
