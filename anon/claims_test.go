package anon_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func TestARelayAdoptsOnlyItsOwnNewerNCertFromTheAuthority(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 4)
		relay, other := ring[0], ring[1]
		serial := nCert(relay).Serial
		adopts := func(from host.Host, of *light.Member, serial uint64) bool {
			var body pb.NCert
			check(proto.Unmarshal(nCert(of).Signed.Payload, &body))
			body.Serial = serial
			s := must(frame.Open(t.Context(), from, peer.AddrInfo{ID: relay.Host.ID()}, wire.NCertProtocol))
			_ = frame.Call(t.Context(), s, must(ncert.Sign(n.Authority.Identity(), n.AuthorityHost.ID(), &body)), new(emptypb.Empty), 16)
			return nCert(relay).Serial == serial
		}
		for _, c := range []struct {
			what          string
			adopted, want bool
		}{
			{"one from a member", adopts(other.Host, relay, serial+1), false},
			{"another's", adopts(n.AuthorityHost, other, serial+2), false},
			{"an older one", adopts(n.AuthorityHost, relay, serial-1), false},
			{"a newer one", adopts(n.AuthorityHost, relay, serial+3), true},
		} {
			if c.adopted != c.want {
				t.Errorf("%s was adopted: %t", c.what, c.adopted)
			}
		}
	})
}

func TestADeliveryIsTakenOnlyFromItsMaker(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 4)
		maker := ring[1]
		delivery := must(nCert(maker).Deliver(maker.Host.Peerstore().PrivKey(maker.Host.ID()), time.Now()))
		for _, from := range ring[1:3] {
			s := must(from.Node.NewStream(t.Context(), ring[0].Host.ID(), wire.DeliveryProtocol))
			if err := frame.Post(t.Context(), s, delivery); (err == nil) != (from == maker) {
				t.Errorf("from its maker: %t; %v", from == maker, err)
			}
		}
	})
}

func TestARevokedRelayProvesNothing(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		client, tip, revoked := ring[0], ring[1], ring[4]
		own, deliveries := nCert(revoked), deliveriesOf(revoked)
		evilTip(tip, func(_ int, step *pb.Step) *pb.StepReply {
			return &pb.StepReply{Set: must(own.Prove(revoked.Host.Peerstore().PrivKey(revoked.Host.ID()), time.Now(), step.GetProve().GetNonce(), deliveries))}
		})
		fails := func(why string) {
			t.Helper()
			if _, err := client.Anon.BuildAlong(t.Context(), key(tip), key(revoked)); !strings.Contains(fmt.Sprint(err), why) {
				t.Errorf("got %v, want %q", err, why)
			}
		}
		fails("handshake") // the proof is good, and the tip goes no further
		n.Must(n.Authority.Revoke(revoked.Host.ID()))
		n.Eventually("the client has heard", 10*time.Second, func(context.Context) bool { return client.Node.Book().Ended(own.Holder) })
		fails("revoked")
	})
}

func TestAnOnionThatNobodyCanOpenIsSoonDropped(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 10)
		passed, lost := counting(metrics.Onions, "passed on"), counting(metrics.Onions, "lost")
		check(sendOnion(t.Context(), ring[0], key(ring[1]), onionTo(ring[0], cert.SlotKey(1000), nil)))
		if time.Sleep(5 * time.Second); passed() != 6 || lost() != 1 {
			t.Errorf("it was passed on %d times, and dropped %d", passed(), lost())
		}
	})
}

// A service forgets the requests that it has seen, so none may be good for long.
func TestARequestIsOpenedOnlyInItsTime(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 7)
		offer(t, ring[0], "clinic")
		time.Sleep(time.Second)
		point := points(ring[1], "clinic")[0]
		for left, want := range map[time.Duration]int{-time.Second: 0, onion.Lifetime: 1, 3 * onion.Lifetime: 0} {
			opened := counting(metrics.Introductions, "opened")
			sealed, _ := request(t.Context(), ring[1], "clinic", left)
			check(sendOnion(t.Context(), ring[1], point, onionTo(ring[1], point, sealed)))
			if time.Sleep(time.Second); opened() != want {
				t.Errorf("with %v left, %d were opened", left, opened())
			}
		}
	})
}
