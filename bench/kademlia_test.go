package bench

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/crawler"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	kadpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// kademlia builds a network of servers. It speaks the public network's protocol, since the
// accelerated client knows no other, and has no bootstrap peers but its own.
func kademlia(t *testing.T, size int, newHost hostMaker) (s side) {
	ctx := t.Context()
	faulty, teams := roles(size)
	var stored atomic.Int64
	var servers []*kad.IpfsDHT
	var turncoats []*turncoat
	liars := new(accomplices)
	for i := range size {
		h := newHost()
		opts := []kad.Option{kad.Mode(kad.ModeServer), kad.BootstrapPeers(),
			kad.OnRequestHook(func(_ context.Context, _ network.Stream, m *kadpb.Message) {
				if m.Type == kadpb.Message_ADD_PROVIDER {
					stored.Add(1)
				}
			})}
		if slices.Contains(teams[optimistic], i) {
			opts = append(opts, kad.EnableOptimisticProvide())
		} else if slices.Contains(faulty, i) {
			turncoats = append(turncoats, liars.recruit(h))
			h = turncoats[len(turncoats)-1]
		}
		d := must(kad.New(h, opts...))
		t.Cleanup(func() { _ = d.Close() })
		s.hosts, s.routers, servers = append(s.hosts, h), append(s.routers, d), append(servers, d)
	}
	random := rand.New(rand.NewPCG(1, 1))
	for i, h := range s.hosts[1:] {
		for range 3 {
			check(h.Connect(ctx, *host.InfoFromHost(s.hosts[random.IntN(i+1)])))
		}
	}
	time.Sleep(2 * time.Second)
	// Each has refreshed its table on meeting its first peer, and does so again now that all have.
	measure(size, size, func(i int) bool { return <-servers[i].ForceRefresh() == nil })

	s.stored = func() int { return int(stored.Load()) }
	s.teams = func() []team {
		for _, i := range teams[optimistic] {
			must(servers[i].NetworkSize()) // without it, provide would fall back to plain
		}
		return []team{s.team(plain, teams[plain]), s.team(optimistic, teams[optimistic]), accelerate(t, s.team(accelerated, teams[accelerated]), s.hosts[0])}
	}
	s.behave = func(c conduct) {
		for _, h := range turncoats {
			h.turn(c)
		}
	}
	sybils := new(accomplices)
	s.addSybils = func(count int) {
		for range count {
			sybils.besiege(ctx, newHost(libp2p.Identity(besieger(s.hosts))), s.hosts)
		}
	}
	return s
}

// accelerate gives a team accelerated clients beside their servers, as Kubo does.
func accelerate(t *testing.T, members team, seed host.Host) team {
	var clients []*fullrt.FullRT
	crawled := make(chan struct{}, len(members.hosts))
	for i, h := range members.hosts {
		// Simulated hosts share a /16, and attackers can rent as many as they need.
		d := must(fullrt.NewFullRT(h, amino.ProtocolPrefix, fullrt.WithIPDiversityFilterLimit(0),
			fullrt.WithCrawler(watchedCrawler{must(crawler.NewDefaultCrawler(h, crawler.WithParallelism(200))), crawled}), // as by default
			fullrt.DHTOption(kad.BucketSize(amino.DefaultBucketSize), kad.BootstrapPeers(*host.InfoFromHost(seed)))))
		t.Cleanup(func() { _ = d.Close() })
		members.routers[i], clients = d, append(clients, d)
		<-crawled
	}
	members.crawl = func() {
		for _, d := range clients {
			check(d.TriggerRefresh(t.Context()))
		}
		for range clients {
			<-crawled
		}
	}
	return members
}

// A watchedCrawler says when a crawl has ended.
type watchedCrawler struct {
	crawler.Crawler
	done chan<- struct{}
}

func (c watchedCrawler) Run(ctx context.Context, from []*peer.AddrInfo, succeeded crawler.HandleQueryResult, failed crawler.HandleQueryFail) {
	c.Crawler.Run(ctx, from, succeeded, failed)
	c.done <- struct{}{}
}
