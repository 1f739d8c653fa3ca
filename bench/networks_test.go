package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	kadpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/metrics"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/light"
)

// A hostMaker gives each side the same kind of host, which closes when the test ends.
type hostMaker func(...libp2p.Option) host.Host

// A builder makes one side.
type builder func(t *testing.T, size int, newHost hostMaker) side

// A meter counts the bytes that hosts write to their streams.
type meter struct {
	metrics.Reporter
	sent atomic.Int64
}

func (m *meter) LogSentMessage(size int64)                      { m.sent.Add(size) }
func (*meter) LogRecvMessage(int64)                             {}
func (*meter) LogSentMessageStream(int64, protocol.ID, peer.ID) {}
func (*meter) LogRecvMessageStream(int64, protocol.ID, peer.ID) {}

// A side is one network, settled.
type side struct {
	hosts   []host.Host
	routers []routing.Routing
	// stall has members accept everything and answer no request from now on.
	stall func(members []int)
	// stored counts the provider records that members have been sent.
	stored func() int
}

func block(i int) cid.Cid {
	return cid.NewCidV1(cid.Raw, must(multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)))
}

func (s side) find(ctx context.Context, reader, i, count int) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	found := 0
	for range s.routers[reader].FindProvidersAsync(ctx, block(i), count) {
		if found++; found == count {
			break
		}
	}
	return found > 0
}

// optimistic reports whether a Kademlia member has optimistic provide on.
func optimistic(i int) bool { return i%2 == 1 }

func kademlia(t *testing.T, size int, newHost hostMaker) (s side) {
	stalled, ctx := make([]atomic.Bool, size), t.Context()
	var stored atomic.Int64
	s.stored = func() int { return int(stored.Load()) }
	s.stall = func(members []int) {
		for _, i := range members {
			stalled[i].Store(true)
		}
	}
	for i := range size {
		h := newHost()
		opts := []kad.Option{kad.Mode(kad.ModeServer), kad.ProtocolPrefix("/bench"), kad.BootstrapPeers(),
			kad.NamespacedValidator("ipns", ipns.Validator{KeyBook: h.Peerstore()}),
			kad.OnRequestHook(func(_ context.Context, _ network.Stream, m *kadpb.Message) {
				if m.Type == kadpb.Message_ADD_PROVIDER {
					stored.Add(1)
				}
				if stalled[i].Load() && m.Type != kadpb.Message_PING {
					<-ctx.Done()
				}
			})}
		if optimistic(i) {
			opts = append(opts, kad.EnableOptimisticProvide())
		}
		d := must(kad.New(h, opts...))
		t.Cleanup(func() { _ = d.Close() })
		s.hosts, s.routers = append(s.hosts, h), append(s.routers, d)
	}
	random := rand.New(rand.NewPCG(1, 1))
	for i, h := range s.hosts[1:] {
		for range 3 {
			other := s.hosts[random.IntN(i+1)]
			check(h.Connect(ctx, peer.AddrInfo{ID: other.ID(), Addrs: other.Addrs()}))
		}
	}
	time.Sleep(2 * time.Second)
	for range 2 {
		measure(size, 16, func(i int) bool { return <-s.routers[i].(*kad.IpfsDHT).ForceRefresh() == nil })
	}
	return s
}

// tunedParams are Skipstone's best: the largest alphabet has the widest tables.
func tunedParams() cert.Params {
	params := cert.DefaultParams()
	params.Alphabet = 10
	return params
}

func tuned(t *testing.T, size int, newHost hostMaker) side {
	return skipstone(t, tunedParams(), size, newHost)
}

func untuned(t *testing.T, size int, newHost hostMaker) side {
	return skipstone(t, cert.DefaultParams(), size, newHost)
}

func skipstone(t *testing.T, params cert.Params, size int, newHost hostMaker) (s side) {
	ctx := t.Context()
	a := must(authority.Init(t.TempDir(), params, authority.Settings{Listen: loopbackAddrs}))
	server := newHost(libp2p.Identity(a.Identity()))
	check(a.Configure(authority.Settings{Listen: server.Addrs()}))
	served := must(a.Serve(server))
	t.Cleanup(func() { _ = served.Close() })

	invitation, members := must(a.Invite(authority.Terms{Uses: size})), make([]*light.Member, size)
	t.Cleanup(func() { measure(size, size, func(i int) bool { return members[i].Stop() == nil }) })
	for range size {
		s.hosts = append(s.hosts, newHost())
	}
	join := func(i int) bool {
		members[i] = must(light.Start(s.hosts[i], must(authority.Join(ctx, s.hosts[i], invitation)), light.Options{}))
		return members[i].Wait(ctx) == nil
	}
	join(0)
	measure(size-1, 4, func(i int) bool { return join(i + 1) })
	graph := definition.New(params, must(a.Members()))
	settle := func() {
		for slices.ContainsFunc(members, func(m *light.Member) bool { return m.Faulty == nil && !graph.Matches(m.Table()) }) {
			time.Sleep(time.Second)
		}
	}
	settle()
	for _, m := range members {
		s.routers = append(s.routers, m.DHT)
	}
	coalition := adversary.NewCoalition(params)
	s.stall = func(faulty []int) {
		for _, i := range faulty {
			credential := members[i].Node.Credential()
			check(members[i].Stop())
			members[i] = must(light.StartFaulty(ctx, s.hosts[i], credential, coalition, adversary.Stall, false))
		}
		settle() // or they would be out of the tables, and do no harm
	}
	s.stored = func() (records int) {
		for _, m := range members {
			held, _ := m.DHT.Held()
			records += held
		}
		return records
	}
	return s
}
