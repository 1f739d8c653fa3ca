package e2e

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-msgio"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// public is the flag of a network in which a test's own host, which has no certificate, stands for a member.
const public = "--private=false"

func onLoopback(p rig.Program) peer.AddrInfo {
	to := peer.AddrInfo{ID: rig.Must(peer.Decode(p.ID()))}
	for addr := range strings.FieldsSeq(p.Run("swarm", "addrs", "local")) {
		if strings.HasPrefix(addr, "/ip4/127.0.0.1/") {
			to.Addrs = append(to.Addrs, ma.StringCast(addr))
		}
	}
	return to
}

// connect connects a host to a daemon, as a stranger or as its Peering partner.
func connect(p rig.Program, h host.Host, partner bool) {
	p.T.Helper()
	rig.Check(p.T, h.Connect(p.T.Context(), onLoopback(p)))
	if partner {
		p.Run("swarm", "peering", "add", fmt.Sprintf("%s/p2p/%s", h.Addrs()[0], h.ID()))
	}
}

// eavesdrop connects to daemons as any peer can, and tells whether one has wanted a block.
// As their Peering partner it hears what a member would.
func eavesdrop(t *testing.T, partner bool, daemons ...rig.Program) (heard func(block string) bool) {
	t.Helper()
	h := rig.Must(light.NewHost(light.Loopback))
	t.Cleanup(func() { _ = h.Close() })
	var wants sync.Map
	h.SetStreamHandler(bsnet.ProtocolBitswap, func(s network.Stream) {
		defer s.Close()
		for messages := msgio.NewVarintReader(s); ; {
			m, _, err := message.FromMsgReader(messages)
			if err != nil {
				return
			}
			for _, want := range m.Wantlist() {
				wants.Store(want.Cid.String(), true)
			}
		}
	})
	for _, p := range daemons {
		connect(p, h, partner)
	}
	return func(block string) bool {
		_, ok := wants.Load(block)
		return ok
	}
}

// admitsTo asks a daemon over Bitswap whether it has a block, as any peer can. Another
// daemon would not say who has answered it.
func admitsTo(t *testing.T, p rig.Program, block string) bool {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	h, c := rig.Must(light.NewHost(light.Loopback)), rig.Must(cid.Decode(block))
	defer h.Close()
	answers := make(chan bool, 1)
	h.SetStreamHandler(bsnet.ProtocolBitswap, func(s network.Stream) {
		defer s.Close()
		if answer, _, err := message.FromNet(s); err == nil && !answer.Empty() {
			select {
			case answers <- !slices.Contains(answer.DontHaves(), c):
			default:
			}
		}
	})
	s, err := frame.Open(ctx, h, onLoopback(p), bsnet.ProtocolBitswap)
	rig.Check(t, err)
	want := message.New(true)
	want.AddEntry(c, 1, pb.Message_Wantlist_Have, true)
	rig.Check(t, want.ToNetV1(s))
	rig.Check(t, s.Close())
	select {
	case has := <-answers:
		return has
	case <-ctx.Done():
		t.Fatal("Bitswap has not answered")
		return false
	}
}
