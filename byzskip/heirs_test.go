package byzskip_test

import (
	"fmt"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// The forerunner has its changes of address held back, and is a member again before the next page is signed.
func TestAForerunnerIsNotListedInItsHeirsSlot(t *testing.T) {
	for name, changes := range map[string]int{"within its limit": 1, "beyond its limit": 6} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				witness := n.Add(authority.Terms{})
				invitation := must(n.Authority.Invite(authority.Terms{Uses: 3}))
				h, heirHost := n.Host(), n.Host()
				first := must(member.Join(t.Context(), h, invitation))
				for port := range changes {
					time.Sleep(2 * time.Second)
					addr := ma.StringCast(fmt.Sprint("/ip4/127.1.0.1/tcp/", 5000+port))
					must(first.CheckIn(t.Context(), h, must(cert.SignAddresses(h.Peerstore().PrivKey(h.ID()), []ma.Multiaddr{addr}))))
				}
				check(first.Leave(t.Context(), h))
				heir := must(member.Join(t.Context(), heirHost, invitation)).Certificate
				back := must(member.Join(t.Context(), h, invitation)).Certificate
				time.Sleep(time.Minute)

				r := witness.Node.Book().Trust().Roster()
				if r.Entry(heir.Peer) == nil || !heir.Succeeds(first.Certificate) {
					t.Fatal("no heir is listed")
				}
				if got := cert.Key(r.Entry(back.Peer).GetKey()); got != back.Key {
					t.Errorf("the forerunner has %s, and is listed at %s; its heir has %s", back.Key, got, heir.Key)
				}
				if got := r.Generation(heir.Key); got != heir.Generation {
					t.Errorf("onions for the heir are made for generation %d", got)
				}
			})
		})
	}
}
