package bench

import (
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/conngater"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// An accomplice is a member of a fleet's network, in this process, that routes correctly
// and announces what it is told to.
type accomplice struct {
	host     host.Host
	announce func(context.Context, []cid.Cid) error
}

// A shortWay keeps a host from the proxies of some daemons, so that it is nearer to them than their peers are.
type shortWay struct {
	connmgr.ConnectionGater
	near []*daemon
}

func (s shortWay) InterceptAddrDial(_ peer.ID, addr ma.Multiaddr) bool {
	return !slices.ContainsFunc(s.near, func(p *daemon) bool { return p.public == addr.String() })
}

// approach connects to a daemon where it listens, however lately that has failed.
func (a *accomplice) approach(ctx context.Context, p *daemon) error {
	id := must(peer.Decode(p.ID()))
	a.host.Peerstore().AddAddr(id, ma.StringCast(p.own), peerstore.PermanentAddrTTL)
	return a.host.Connect(network.WithForceDirectDial(ctx, "it has restarted"), peer.AddrInfo{ID: id})
}

// dropBitswap takes the protocols off the host, which a server leaves there when it stops.
func (a *accomplice) dropBitswap() {
	for _, id := range a.host.Mux().Protocols() {
		if strings.HasPrefix(string(id), "/ipfs/bitswap") {
			a.host.RemoveStreamHandler(id)
		}
	}
}

func (d *fleet) newAccomplice(near []*daemon) *accomplice {
	ctx, gater := d.Context(), shortWay{must(conngater.NewBasicConnectionGater(nil)), near}
	a := &accomplice{host: must(light.NewHost(light.Loopback, libp2p.ConnectionGater(gater)))}
	for _, p := range near {
		check(a.approach(ctx, p))
	}
	if d.operator == nil {
		a.joinKademlia(d)
		return a
	}
	// Where there are circuits it is a client: as a member it would be drawn for them, and refuse.
	invitation := d.operator.Admin("invite", fmt.Sprint("--client=", d.anonymous))
	credential := must(member.Join(ctx, a.host, must(member.ParseInvitation(invitation))))
	m := must(light.StartFaulty(ctx, a.host, credential, adversary.NewCoalition(credential.Charter.Params), adversary.Withholding, false))
	d.Cleanup(func() { _ = m.Close() })
	last := cert.Key(must(hex.DecodeString(d.daemons[len(d.daemons)-1].Status().Key)))
	pollUntil(d.T, "joining", func() bool { return !m.Faulty.View().Searching && m.Faulty.Trust().Roster().Lists(last) })
	a.announce = func(ctx context.Context, cids []cid.Cid) error {
		var keys []catalogue.Fingerprint
		for _, c := range cids {
			keys = append(keys, catalogue.FingerprintOf(c.Hash()))
		}
		m.Faulty.Claim(ctx, keys)
		return ctx.Err()
	}
	return a
}

// joinKademlia speaks the protocol that Kubo has for a local network.
func (a *accomplice) joinKademlia(d *fleet) {
	server := must(kad.New(a.host, kad.Mode(kad.ModeServer), kad.BootstrapPeers(), kad.ProtocolExtension(dual.LanExtension)))
	d.Cleanup(func() { _, _ = server.Close(), light.CloseHost(a.host) })
	pollUntil(d.T, "joining Kademlia", func() bool { return server.RoutingTable().Size() > 0 })
	a.announce = func(ctx context.Context, cids []cid.Cid) error {
		var group errgroup.Group
		group.SetLimit(8)
		for _, c := range cids {
			group.Go(func() error { return server.Provide(ctx, c, true) })
		}
		return group.Wait()
	}
}
