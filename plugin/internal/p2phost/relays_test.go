package p2phost

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/kubo/config"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func relayTestHost(t *testing.T, cfg *config.Config, options ...libp2p.Option) host.Host {
	var plain kubop2p.HostOption = func(_ peer.ID, _ peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
		return libp2p.New(options...)
	}
	options = append(options, libp2p.Transport(tcp.NewTCPTransport), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
	h := rig.Must(withRelays(plain, cfg, limit.ConnsPerAddress)("", nil, options...))
	t.Cleanup(func() { _ = h.Close() })
	return h
}

func startRelay(t *testing.T, cfg *config.Config) peer.AddrInfo {
	h := relayTestHost(t, cfg, libp2p.EnableRelayService(), libp2p.ForceReachabilityPublic())
	rig.Eventually(t, "it relays", func() bool { return slices.Contains(h.Mux().Protocols(), proto.ProtoIDv2Hop) })
	return *host.InfoFromHost(h)
}

func TestARelayHasRoomForASiteBehindOneAddress(t *testing.T) {
	const site = 12
	limited := new(config.Config)
	limited.Swarm.RelayService.MaxReservationsPerIP = config.NewOptionalInteger(3)
	for cfg, want := range map[*config.Config]int{new(config.Config): site, limited: 3} {
		relay, reserved := startRelay(t, cfg), 0
		for range site {
			if _, err := client.Reserve(t.Context(), relayTestHost(t, cfg), relay); err == nil {
				reserved++
			}
		}
		rig.Equal(t, "reservations", reserved, want)
	}
}

func TestAClientTakesTheOnlyRelay(t *testing.T) {
	cfg := new(config.Config)
	relay := startRelay(t, cfg)
	h := relayTestHost(t, cfg, libp2p.EnableAutoRelayWithPeerSource(nil), libp2p.ForceReachabilityPrivate())
	rig.Check(t, h.Connect(t.Context(), relay))
	// This is well within the three minutes for which libp2p would wait for more relays.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for !h.ConnManager().IsProtected(relay.ID, "autorelay") {
		if !clock.Sleep(ctx, 20*time.Millisecond) {
			t.Fatal("it has no reservation")
		}
	}
}
