package bench

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	trimming "github.com/libp2p/go-libp2p/p2p/net/connmgr"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/x/simlibp2p"
	"github.com/marcopolo/simnet"

	"github.com/skipstone-net/skipstone/internal/lab/light"
)

const (
	linkDelay = 50 * time.Millisecond
	idleTime  = 10 * time.Minute // Kademlia's period of refresh
	// settling lets both sides measure their links, which are new.
	settling = 30 * time.Second
	// kuboQuorum is how many answers Kubo waits for when it resolves a name.
	kuboQuorum = 16
)

type latencies struct {
	provide, optimistic, first, cold, all, name, stalledFirst, stalledAll sample
	idleBytes                                                             float64 // a member and second
	connections                                                           float64 // of a member, on average
}

func connectionManager() connmgr.ConnManager {
	if !*trim {
		return connmgr.NullConnMgr{}
	}
	return must(trimming.NewConnManager(32, 96, trimming.WithGracePeriod(20*time.Second))) // Kubo's defaults
}

// simulate runs a network of QUIC hosts in virtual time.
func simulate(t *testing.T, size int, build builder) (l latencies) {
	synctest.Test(t, func(t *testing.T) {
		traffic, links := new(meter), &simnet.Simnet{LatencyFunc: simnet.StaticLatency(linkDelay)}
		speed := simnet.LinkSettings{BitsPerSecond: 1000 * simlibp2p.OneMbps}
		links.Start()
		t.Cleanup(func() {
			links.Close()
			time.Sleep(time.Hour) // lets timers run out
		})
		made := 0
		s := build(t, size, func(opts ...libp2p.Option) host.Host {
			made++
			h := must(libp2p.New(append(opts, libp2p.ListenAddrStrings(fmt.Sprintf("/ip4/%s/udp/8000/quic-v1", simnet.IntToPublicIPv4(made))),
				libp2p.Transport(quic.NewTransport), simlibp2p.QUICSimnet(links, simnet.NodeBiDiLinkSettings{Uplink: speed, Downlink: speed}),
				libp2p.DisableIdentifyAddressDiscovery(), libp2p.ResourceManager(&network.NullResourceManager{}),
				libp2p.ConnectionManager(connectionManager()), libp2p.DisableMetrics(), libp2p.DisableRelay(), libp2p.BandwidthReporter(traffic))...))
			t.Cleanup(func() { _ = light.CloseHost(h) })
			return h
		})
		l = s.latencies(t, &traffic.sent)
	})
	return l
}

func (s side) latencies(t *testing.T, carried *atomic.Int64) (l latencies) {
	ctx, size, random := t.Context(), len(s.hosts), rand.New(rand.NewPCG(2, 2))
	time.Sleep(settling)
	// Each step has its own blocks, so that none is found in a cache.
	const provided = 120
	provide := func(first, parity int) sample {
		return measure(provided/2, 8, func(i int) bool { return s.routers[(2*i+parity)%size].Provide(ctx, block(first+i), true) == nil }).all("provide")
	}
	provide(1000, 1) // gives optimistic provide its estimate of the network's size
	for i, r := range s.routers {
		if d, ok := r.(*kad.IpfsDHT); ok && optimistic(i) {
			must(d.NetworkSize()) // without it, provide would fall back to plain
		}
	}
	l.provide, l.optimistic = provide(0, 0), provide(provided/2, 1)
	time.Sleep(5 * time.Second)

	readers := random.Perm(size)
	l.first = measure(40, 8, func(i int) bool { return s.find(ctx, readers[i], i, 1) }).all("first provider")
	l.all = measure(40, 8, func(i int) bool { return s.find(ctx, readers[i], 40+i, 0) }).all("all providers")
	measure(40, 8, func(i int) bool { return s.publish(t, i) }).all("publish")
	l.name = measure(40, 8, func(i int) bool {
		_, err := s.routers[readers[i]].GetValue(ctx, string(ipns.NameFromPeer(s.hosts[i].ID()).RoutingKey()), kad.Quorum(kuboQuorum))
		return err == nil
	}).all("resolve")
	for _, h := range s.hosts {
		l.connections += float64(len(h.Network().Peers())) / float64(size)
	}
	l.cold = measure(40, 1, func(i int) bool {
		for _, conn := range s.hosts[readers[i]].Network().Conns() {
			_ = conn.Close()
		}
		return s.find(ctx, readers[i], 80+i, 1)
	})

	if time.Sleep(30 * time.Second); !*quick {
		before := carried.Load()
		time.Sleep(idleTime)
		l.idleBytes = float64(carried.Load()-before) / idleTime.Seconds() / float64(size)
	}

	var correct, faulty []int
	for i := range size {
		if light.IsFaulty(i, size*3/10, size) {
			faulty = append(faulty, i)
		} else {
			correct = append(correct, i)
		}
	}
	s.stall(faulty)
	stalled := func(count int) sample {
		return measure(200, 200, func(i int) bool { return s.find(ctx, correct[i%len(correct)], (i+7*count)%provided, count) })
	}
	l.stalledFirst, l.stalledAll = stalled(1), stalled(0)
	return l
}

func (s side) publish(t *testing.T, i int) bool {
	h := s.hosts[i]
	record := must(ipns.NewRecord(h.Peerstore().PrivKey(h.ID()), path.FromCid(block(i)), 1, time.Now().Add(time.Hour), time.Minute))
	return s.routers[i].PutValue(t.Context(), string(ipns.NameFromPeer(h.ID()).RoutingKey()), must(ipns.MarshalRecord(record))) == nil
}

func TestLatencies(t *testing.T) {
	measuring(t, true)
	size := cmp.Or(*simulatedSize, 200)
	if *quick {
		size = cmp.Or(*simulatedSize, 80)
	}
	all := contest[latencies]{simulate(t, size, kademlia), simulate(t, size, tuned), simulate(t, size, untuned)}
	compare := func(work string, target float64, key string, quantile float64, of func(latencies) sample) {
		all.add(row{work: work, unit: "ms", target: target, key: key}, func(l latencies) float64 { return of(l).quantile(quantile) })
	}
	compare("Provide, median", 3, "Provide", 0.5, func(l latencies) sample { return l.provide })
	compare("Provide, median, against optimistic", 1, "", 0.5, func(l latencies) sample { return l.optimistic })
	compare("First provider, median, warm", 1, "FirstProvider", 0.5, func(l latencies) sample { return l.first })
	compare("First provider, median, cold", 1.5, "", 0.5, func(l latencies) sample { return l.cold })
	compare("All providers, median", 3, "AllProviders", 0.5, func(l latencies) sample { return l.all })
	compare("IPNS resolve, median", 3, "", 0.5, func(l latencies) sample { return l.name })
	compare("30% stalling, all providers, 99th percentile", 5, "StalledP99", 0.99, func(l latencies) sample { return l.stalledAll })
	compare("30% stalling, first provider, 99th percentile", 0, "", 0.99, func(l latencies) sample { return l.stalledFirst })
	all.add(row{work: "Connections of a member"}, func(l latencies) float64 { return l.connections })
	if !*quick {
		all.add(row{work: "Idle traffic of a member", unit: "B/s"}, func(l latencies) float64 { return l.idleBytes })
	}
	note("The simulated networks have %d members.", size)
	for i, l := range all {
		note("%s found %d of 40 cold, and %d of 400 among stallers.", contestants[i], l.cold.succeeded, l.stalledFirst.succeeded+l.stalledAll.succeeded)
	}
}
