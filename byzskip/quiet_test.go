package byzskip_test

import (
	"context"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

// Cut links stand in for attackers who use up the authority's connections, and keep checking in.
func TestMembersThatAreKeptFromTheAuthorityStayListed(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		attackers, besieged := n.Members[:2], n.Members[2:]
		witness := besieged[0].Node.Book()
		newcomer := n.Host()
		n.Enrol(newcomer, authority.Terms{})
		n.Eventually("one that has only joined is listed", time.Minute, func(context.Context) bool {
			return witness.Trust().Roster().Quiet(newcomer.ID())
		})
		for _, m := range besieged {
			check(n.Links.UnlinkPeers(m.Host.ID(), n.AuthorityHost.ID()))
			check(m.Host.Network().ClosePeer(n.AuthorityHost.ID()))
		}
		time.Sleep(55 * time.Minute)
		r := witness.Trust().Roster()
		for _, m := range besieged {
			if !r.Lists(m.Certificate().Key) || !r.Quiet(m.Host.ID()) || len(r.Addrs(m.Host.ID())) == 0 {
				t.Errorf("of one that is kept out, the roster says %v; quiet: %v", r.Entry(m.Host.ID()), r.Quiet(m.Host.ID()))
			}
		}
		if heard := r.HeardAround("", 10); r.Len() != 6 || len(heard) != len(attackers) {
			t.Errorf("%d are listed, and %d heard", r.Len(), len(heard))
		}

		must(n.Links.LinkPeers(besieged[0].Host.ID(), n.AuthorityHost.ID()))
		n.Eventually("one that gets through is no longer quiet", 15*time.Minute, func(context.Context) bool {
			return !witness.Trust().Roster().Quiet(besieged[0].Host.ID())
		})
	})
}
