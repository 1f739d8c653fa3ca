package anon_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// wideRelays has every relay of a small ring on every nCert.
func wideRelays() testnet.Config {
	cfg := relays()
	cfg.Settings.Neighbourhood, cfg.Settings.CertificateLifetime = 8, 24*time.Hour
	return cfg
}

// onRing counts those of some relays whom a witness's nCert lists.
func onRing(witness *light.Member, some []*light.Member) int {
	return len(slices.DeleteFunc(slices.Clone(some), func(m *light.Member) bool { return !nCert(witness).Lists(m.Host.ID()) }))
}

func TestThoseWhoAloneReachTheAuthorityDoNotGetTheRingOfRelays(t *testing.T) {
	testnet.Run(t, wideRelays(), func(t *testing.T, n *testnet.Net) {
		grow(n, 13)
		faulty, honest := n.Members[:4], n.Members[4:]
		for _, m := range honest {
			n.Must(n.Links.UnlinkPeers(m.Host.ID(), n.AuthorityHost.ID()))
			n.Must(m.Host.Network().ClosePeer(n.AuthorityHost.ID()))
		}
		for range 8 {
			for _, m := range honest {
				s := must(frame.Open(t.Context(), faulty[0].Host, peer.AddrInfo{ID: n.AuthorityHost.ID()}, wire.NeighbourhoodProtocol))
				report := &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Departed{Departed: []byte(m.Host.ID())}}
				check(frame.Call(t.Context(), s, report, new(pb.NeighbourhoodReply), wire.MaxFrame))
			}
			time.Sleep(6 * time.Minute)
		}
		if left := onRing(faulty[0], honest); left != len(honest)-3 { // which is the allowance of one term
			t.Errorf("%d of %d honest relays are left on the ring", left, len(honest))
		}
	})
}

func TestRelaysThatStopOrCrashStillLeaveTheRing(t *testing.T) {
	testnet.Run(t, wideRelays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 12)
		witness, stopping, crashing := ring[0], ring[1:7], ring[7:9]
		for _, m := range stopping {
			n.Stop(m)
		}
		time.Sleep(time.Second)
		if left := onRing(witness, stopping); left > 0 {
			t.Errorf("%d relays that have stopped are on the ring", left)
		}
		for _, m := range crashing {
			n.Crash(m)
		}
		n.Eventually("the crashed are off the ring", time.Hour, func(context.Context) bool { return onRing(witness, crashing) == 0 })
	})
}
