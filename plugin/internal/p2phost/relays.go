package p2phost

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/ipfs/kubo/config"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/host/autorelay"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
)

// This file fits libp2p's relays, whose defaults suit the public network, to one that may have
// a single relay, and whole sites behind one address.

const (
	// A node behind NAT that lacks relays looks among its peers so often.
	relaySearchPause = 5 * time.Second
	// relayRetryPause replaces the hour for which libp2p shuns a relay that has failed it.
	relayRetryPause = 30 * time.Second
	// A relay has room for so many full addresses, so that one cannot take all.
	addressesPerRelay = 4
)

// withRelays replaces the options that Kubo has given the relay service and the search for relays.
func withRelays(next kubop2p.HostOption, cfg *config.Config, perAddress int) kubop2p.HostOption {
	return func(id peer.ID, ps peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
		service, err := kubop2p.RelayService(true, widenRelay(cfg.Swarm.RelayService, perAddress))()
		if err != nil {
			return nil, err
		}
		var peers connectedPeers
		h, err := next(id, ps, append(options, func(c *libp2p.Config) error {
			if len(cfg.Swarm.RelayClient.StaticRelays) == 0 {
				c.AutoRelayOpts = []autorelay.Option{autorelay.WithPeerSource(peers.list)}
			}
			// Without the boot delay, it takes the first relay and does not wait for four.
			c.AutoRelayOpts = append(c.AutoRelayOpts,
				autorelay.WithBootDelay(0), autorelay.WithMinInterval(relaySearchPause), autorelay.WithBackoff(relayRetryPause))
			if !c.EnableRelayService {
				return nil
			}
			return c.Apply(service.Opts...)
		})...)
		if err == nil {
			peers.host.Store(&h)
		}
		return h, err
	}
}

// widenRelay fills in the limits that the operator has left to libp2p.
func widenRelay(c config.RelayService, perAddress int) config.RelayService {
	stock := relay.DefaultResources()
	fill := func(limit **config.OptionalInteger, value int) {
		*limit = config.NewOptionalInteger((*limit).WithDefault(int64(value)))
	}
	fill(&c.MaxReservationsPerIP, perAddress)
	fill(&c.MaxReservationsPerASN, max(stock.MaxReservationsPerASN, perAddress))
	fill(&c.MaxReservations, max(stock.MaxReservations, addressesPerRelay*perAddress))
	return c
}

// connectedPeers are the candidates. Kubo offers the same, but ever more seldom, up to once an hour.
type connectedPeers struct{ host atomic.Pointer[host.Host] }

func (p *connectedPeers) list(_ context.Context, most int) <-chan peer.AddrInfo {
	found := make(chan peer.AddrInfo, most)
	defer close(found)
	h := p.host.Load()
	if h == nil {
		return found
	}
	ids := (*h).Network().Peers()
	rand.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	for _, id := range ids[:min(most, len(ids))] {
		found <- (*h).Peerstore().PeerInfo(id)
	}
	return found
}
