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

	"github.com/skipstone-net/skipstone/internal/light"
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
}

func connectionManager() connmgr.ConnManager {
	if !*trim {
		return connmgr.NullConnMgr{}
	}
	return must(trimming.NewConnManager(32, 96, trimming.WithGracePeriod(20*time.Second))) // Kubo's defaults
}

// simulate runs a network of QUIC hosts in virtual time.
func simulate(t *testing.T, size int, build func(*testing.T, int, hostMaker) side) (l latencies) {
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
	theirs, ours := simulate(t, size, kademlia), simulate(t, size, skipstone)
	compare := func(work string, theirs, ours, target float64, key string) {
		rows = append(rows, row{work: work, unit: "ms", theirs: theirs, ours: ours, target: target, key: key})
	}
	compare("Provide, median", theirs.provide.median(), ours.provide.median(), 3, "Provide")
	compare("Provide, median, against optimistic", theirs.optimistic.median(), ours.optimistic.median(), 1, "")
	compare("First provider, median, warm", theirs.first.median(), ours.first.median(), 1, "FirstProvider")
	compare("First provider, median, cold", theirs.cold.median(), ours.cold.median(), 1.5, "")
	compare("All providers, median", theirs.all.median(), ours.all.median(), 3, "AllProviders")
	compare("IPNS resolve, median", theirs.name.median(), ours.name.median(), 3, "")
	compare("30% stalling, all providers, 99th percentile", theirs.stalledAll.quantile(0.99), ours.stalledAll.quantile(0.99), 5, "StalledP99")
	compare("30% stalling, first provider, 99th percentile", theirs.stalledFirst.quantile(0.99), ours.stalledFirst.quantile(0.99), 0, "")
	if !*quick {
		rows = append(rows, row{work: "Idle traffic of a member", unit: "B/s", theirs: theirs.idleBytes, ours: ours.idleBytes})
	}
	note("%d members. Found cold, of 40: Kademlia %d, Skipstone %d. Found among stallers, of 400: %d and %d.", size, theirs.cold.succeeded, ours.cold.succeeded,
		theirs.stalledFirst.succeeded+theirs.stalledAll.succeeded, ours.stalledFirst.succeeded+ours.stalledAll.succeeded)
}
