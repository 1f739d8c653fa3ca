package bench

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A newcomer shares the authority's cores, so it only takes what it is sent, and runs no member.
type newcomer struct {
	host.Host
	key cert.Key

	mu     sync.Mutex
	newest *pb.NCert
}

func newNewcomer(t *testing.T) *newcomer {
	// Like Kubo, it has libp2p's default handshake.
	n := &newcomer{Host: must(libp2p.New(libp2p.ListenAddrStrings(light.Loopback), libp2p.Transport(tcp.NewTCPTransport),
		libp2p.ResourceManager(new(network.NullResourceManager)), libp2p.DisableMetrics()))}
	t.Cleanup(func() { _ = light.CloseHost(n.Host) })
	n.SetStreamHandler(wire.NCertProtocol, func(s network.Stream) {
		defer s.Close()
		if signed := new(pb.Signed); frame.Read(s, ncert.MaxSize, signed) == nil {
			n.adopt(signed)
			_ = frame.Write(s, &emptypb.Empty{})
		}
	})
	return n
}

func (n *newcomer) adopt(signed *pb.Signed) {
	body := new(pb.NCert)
	check(proto.Unmarshal(signed.Payload, body))
	n.mu.Lock()
	defer n.mu.Unlock()
	if body.Serial >= n.newest.GetSerial() {
		n.newest = body
	}
}

func (n *newcomer) join(t *testing.T, invitation member.Invitation, firstKey uint64) {
	c, reply := must(member.Join(t.Context(), n.Host, invitation)), new(pb.NeighbourhoodReply)
	self := cert.Contact{Certificate: c.Certificate, Addresses: must(cert.SignAddresses(n.Peerstore().PrivKey(n.ID()), n.Addrs()))}
	request := &pb.Enlist{Contact: self.Bytes(), Time: time.Now().UnixMilli(), FromEpoch: firstKey}
	s := must(frame.Open(t.Context(), n.Host, peer.AddrInfo{ID: c.Charter.Network}, wire.NeighbourhoodProtocol))
	check(frame.Call(t.Context(), s, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: request}}, reply, wire.MaxFrame))
	if n.key = self.Key; reply.Ncert == nil {
		panic("enlisting: " + reply.Error)
	}
	n.adopt(reply.Ncert)
}

// upToDate reports whether the nCert of ring[i] lists just its neighbours.
func upToDate(ring []*newcomer, i int) bool {
	n := ring[i]
	n.mu.Lock()
	defer n.mu.Unlock()
	lists := func(list []*pb.Neighbour, direction int) bool {
		for j, listed := range list {
			if cert.Key(listed.Key) != ring[(i+direction*(j+1)+len(ring))%len(ring)].key {
				return false
			}
		}
		return len(list) == ncert.MaxSide
	}
	return lists(n.newest.Predecessors, -1) && lists(n.newest.Successors, 1)
}

// A rush is newcomers who come, so many at a time, to a network that has some relays already.
type rush struct {
	relays, atOnce int
	identityKeys   bool
	// connected newcomers have made their handshakes before the clock starts.
	connected bool
}

// rate returns how many a second get what the paper's do: a certificate, an nCert, and new nCerts
// for their neighbours. The clock stops when every relay's nCert is up to date.
func (r rush) rate(t *testing.T, a *authority.Authority) float64 {
	const newcomers = 300
	settings := must(a.Settings())
	settings.Neighbourhood = ncert.MaxSide
	check(a.Configure(settings))
	all := make([]*newcomer, r.relays+newcomers)
	for i := range all {
		all[i] = newNewcomer(t)
	}
	invitation, firstKey := must(a.Invite(authority.Terms{Uses: len(all)})), uint64(math.MaxUint64)
	if r.identityKeys {
		firstKey = 0
	}
	admit := func(from, to int) {
		measure(to-from, r.atOnce, func(i int) bool {
			all[from+i].join(t, invitation, firstKey)
			return true
		})
		ring := slices.SortedFunc(slices.Values(all[:to]), func(a, b *newcomer) int { return cmp.Compare(a.key, b.key) })
		for i := range ring {
			pollUntil(t, "reissuing", func() bool { return upToDate(ring, i) })
		}
	}
	admit(0, r.relays) // the first also has the authority derive the day's keys for tokens
	if r.connected {
		measure(newcomers, r.atOnce, func(i int) bool {
			return all[r.relays+i].Connect(t.Context(), peer.AddrInfo{ID: a.Network(), Addrs: settings.Listen}) == nil
		}).all("connecting")
	}
	began := time.Now()
	admit(r.relays, len(all))
	return newcomers / time.Since(began).Seconds()
}

func TestJoins(t *testing.T) {
	measuring(t, false)
	const paper = 63
	var crowd, connected, few, large, keyed, replicated float64
	alone := func(t *testing.T) *authority.Authority {
		return testnet.LoopbackAuthority(t, cert.DefaultParams(), authority.Settings{})
	}
	t.Run("64 at a time", func(t *testing.T) { crowd = rush{relays: 20, atOnce: 64}.rate(t, alone(t)) })
	t.Run("connected already", func(t *testing.T) { connected = rush{relays: 20, atOnce: 64, connected: true}.rate(t, alone(t)) })
	t.Run("16 at a time", func(t *testing.T) { few = rush{relays: 20, atOnce: 16}.rate(t, alone(t)) })
	t.Run("among 1000 relays", func(t *testing.T) { large = rush{relays: 1000, atOnce: 64}.rate(t, alone(t)) })
	t.Run("with identity keys", func(t *testing.T) { keyed = rush{relays: 20, atOnce: 64, identityKeys: true}.rate(t, alone(t)) })
	t.Run("on etcd", func(t *testing.T) { replicated = rush{relays: 20, atOnce: 64}.rate(t, newFarm(t).admin) })
	rows = append(rows, row{work: "Joins at the authority, against the paper's machine", unit: "/s", theirs: paper, ours: crowd, target: 10, rate: true})
	note("The authority takes %.0f joins a second at l=8: %.0f if they are connected already, %.0f if only 16 come at a time and not 64, "+
		"%.0f among 1,000 relays, and %.0f if each also gets its identity keys.", crowd, connected, few, large, keyed)
	note("Three servers on three members of etcd take %.0f joins a second.", replicated)
}
