package bench

import (
	"math"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// joinRate returns how many newcomers a second get what the paper's do: a
// certificate, an nCert, and new nCerts for their neighbours. They share the
// authority's cores, so they only take what they are sent, and run no member.
func joinRate(t *testing.T, a *authority.Authority, firstKey uint64) float64 {
	const joins = 300
	ctx := t.Context()
	settings := must(a.Settings())
	settings.Neighbourhood = 8
	check(a.Configure(settings))
	invitation, hosts := must(a.Invite(authority.Terms{Uses: joins})), make([]host.Host, joins)
	for i := range hosts {
		hosts[i] = must(light.NewHost(light.Loopback))
		t.Cleanup(func() { _ = light.CloseHost(hosts[i]) })
		hosts[i].SetStreamHandler(wire.NCertProtocol, func(s network.Stream) {
			defer s.Close()
			if frame.Read(s, ncert.MaxSize, new(pb.Signed)) == nil {
				_ = frame.Write(s, &emptypb.Empty{})
			}
		})
	}
	began := time.Now()
	measure(joins, 16, func(i int) bool {
		h, reply := hosts[i], new(pb.NeighbourhoodReply)
		c := must(authority.Join(ctx, h, invitation))
		self := cert.Contact{Certificate: c.Certificate, Addresses: must(cert.SignAddresses(h.Peerstore().PrivKey(h.ID()), h.Addrs()))}
		request := &pb.Enlist{Contact: self.Bytes(), Time: time.Now().UnixMilli(), FromEpoch: firstKey}
		s := must(frame.Open(ctx, h, peer.AddrInfo{ID: c.Charter.Network}, wire.NeighbourhoodProtocol))
		check(frame.Call(ctx, s, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: request}}, reply, wire.MaxFrame))
		return reply.Ncert != nil
	}).all("joining")
	return joins / time.Since(began).Seconds()
}

func TestJoins(t *testing.T) {
	measuring(t, false)
	var bare, keyed, replicated float64
	alone := func(t *testing.T) *authority.Authority {
		return testnet.LoopbackAuthority(t, cert.DefaultParams(), authority.Settings{})
	}
	t.Run("as in the paper", func(t *testing.T) { bare = joinRate(t, alone(t), math.MaxUint64) })
	t.Run("with identity keys", func(t *testing.T) { keyed = joinRate(t, alone(t), 0) })
	t.Run("on etcd", func(t *testing.T) { replicated = joinRate(t, newFarm(t).admin, math.MaxUint64) })
	note("The authority takes %.0f joins a second at l=8, and %.0f if each also gets its identity keys.", bare, keyed)
	note("Three servers on three members of etcd take %.0f joins a second, beside bbolt's %.0f.", replicated, bare)
}
