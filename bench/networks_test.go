package bench

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/metrics"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// A hostMaker gives each side the same kind of host, which closes when the test ends.
type hostMaker func(...libp2p.Option) host.Host

const loopbackSize = 60

func loopbackHosts(t *testing.T, more ...libp2p.Option) hostMaker {
	return func(opts ...libp2p.Option) host.Host {
		h := must(light.NewHost(light.Loopback, append(opts, more...)...))
		t.Cleanup(func() { _ = light.CloseHost(h) })
		return h
	}
}

// A builder makes one side.
type builder func(t *testing.T, size int, newHost hostMaker) side

// A meter counts the bytes that hosts write to their streams.
type meter struct {
	metrics.Reporter
	// Of all that is sent, some is by our protocol for announcing, and some by Kademlia's one protocol.
	sent, catalogues, kademlia atomic.Int64
}

func (m *meter) LogSentMessage(size int64)                      { m.sent.Add(size) }
func (*meter) LogRecvMessage(int64)                             {}
func (*meter) LogRecvMessageStream(int64, protocol.ID, peer.ID) {}

func (m *meter) LogSentMessageStream(size int64, id protocol.ID, _ peer.ID) {
	switch id {
	case wire.CataloguesProtocol:
		m.catalogues.Add(size)
	case amino.ProtocolID:
		m.kademlia.Add(size)
	}
}

// announcing counts the bytes of the protocol by which either side announces.
func (m *meter) announcing() int64 { return m.catalogues.Load() + m.kademlia.Load() }

// echo is how long after an announcement our owners may still be comparing their news of it.
const echo = 45 * time.Second

// awaitEcho returns the kB of that comparing, which belong to the provides and not to what is measured next.
func (m *meter) awaitEcho() float64 {
	before := m.catalogues.Load()
	if before > 0 { // or this is Kademlia
		time.Sleep(echo)
	}
	return float64(m.catalogues.Load()-before) / 1000
}

// A client is a way to use a network.
type client int

const (
	plain client = iota
	optimistic
	accelerated
	ours
)

// A conduct is how a member treats requests. All keep answering the probes that would evict them.
type conduct int32

const (
	honest conduct = iota
	// stalling members accept every request, and answer none.
	stalling
	// lying members acknowledge every record and keep none, and name only each other.
	lying
)

// teamSize is how many members use each client.
const teamSize = 10

// A team is the members that use one client.
type team struct {
	client
	hosts   []host.Host
	routers []routing.Routing
	// crawl has each member learn the network anew. It is nil for clients that never do.
	crawl func()
}

// A side is one network, settled.
type side struct {
	hosts   []host.Host
	routers []routing.Routing
	// teams may be called once.
	teams func() []team
	// behave gives the faulty members a conduct.
	behave func(conduct)
	// addSybils admits so many more liars, as near to the besieged blocks as they can get.
	addSybils func(count int)
	// stored counts the copies of announcements: those that Kademlia's servers have been sent, and that our owners hold.
	stored func() int
}

// roles spreads the 30% that may turn faulty over the order of joining, and deals the
// rest to Kademlia's three clients. Our one client has the first's places.
func roles(size int) (faulty []int, teams [ours][]int) {
	var correct []int
	for i := range size {
		if light.IsFaulty(i, size*3/10, size) {
			faulty = append(faulty, i)
		} else {
			correct = append(correct, i)
		}
	}
	for turn, all := 0, len(teams)*teamSize; turn < all; turn++ {
		teams[turn%len(teams)] = append(teams[turn%len(teams)], correct[turn*len(correct)/all])
	}
	return faulty, teams
}

func (s side) team(c client, members []int) team {
	t := team{client: c}
	for _, i := range members {
		t.hosts, t.routers = append(t.hosts, s.hosts[i]), append(t.routers, s.routers[i])
	}
	return t
}

func block(i int) cid.Cid {
	return cid.NewCidV1(cid.Raw, must(multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)))
}

// finds looks for count providers of a block or, with 0, all.
func finds(ctx context.Context, reader routing.Routing, c cid.Cid, count int) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	found := 0
	for range reader.FindProvidersAsync(ctx, c, count) {
		if found++; found == count {
			break
		}
	}
	return found > 0
}

func (s side) find(ctx context.Context, reader, i, count int) bool {
	return finds(ctx, s.routers[reader], block(i), count)
}
