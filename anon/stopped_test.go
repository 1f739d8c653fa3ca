package anon_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// The oldest slots, and so all of a name's usual points, have holders that do not run.
func TestMembersThatHaveStoppedStopNoVisit(t *testing.T) {
	for name, leave := range map[string]bool{"they have left": true, "they stay listed": false} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
				var stopped []cert.Key
				for range 8 {
					h := n.Host()
					credential := n.Enrol(h, authority.Terms{})
					if leave {
						check(credential.Leave(t.Context(), h))
					} else {
						stopped = append(stopped, credential.Certificate.Key)
					}
					n.Isolate(h.ID())
				}
				ring := grow(n, 8)
				awaitRoster(n)
				offer(t, ring[0], "clinic")
				check(visit(t, ring[1], "clinic"))

				// They might only be kept from the authority, by attackers who want to be the points.
				usual := points(ring[1], "clinic")[:n.Authority.Charter().K]
				if !leave && slices.ContainsFunc(usual, func(p cert.Key) bool { return !slices.Contains(stopped, p) }) {
					t.Errorf("a quiet member is a point no more: %v", usual)
				}
			})
		})
	}
}

func TestMembersThatHaveStoppedRuleOutNoOwnerForAnAnonymousReader(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		for range 24 {
			h := n.Host()
			n.Enrol(h, authority.Terms{})
			n.Isolate(h.ID())
		}
		reader := grow(n, 8)[0]
		awaitRoster(n)
		for i := range 3 {
			_, err := reader.DHT.Via(reader.Anon).GetValue(t.Context(), fmt.Sprint("/pk/nobody's ", i))
			if !errors.Is(err, routing.ErrNotFound) {
				t.Errorf("a name that does not exist gives: %v", err)
			}
		}
	})
}
