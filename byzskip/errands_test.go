package byzskip_test

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// readerAndOwner returns two of three members, who all answer queries for records. The owner takes
// a while, never ends a query that says "slow", and gives the largest answer to one that says "large".
func readerAndOwner(n *testnet.Net) (reader, owner *light.Member) {
	n.Grow(3, 0, "")
	for _, m := range n.Members {
		m.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return nil })
	}
	n.Members[1].Node.HandleQueries(wire.RecordsService, serveAsTold)
	return n.Members[0], n.Members[1]
}

func serveAsTold(ctx context.Context, _ cert.Key, m byzskip.Message) []byte {
	switch string(m.Data) {
	case "slow":
		<-ctx.Done()
	case "large":
		return make([]byte, byzskip.MaxPayload)
	}
	time.Sleep(500 * time.Millisecond)
	return nil
}

func wantHeard(t *testing.T, reader, owner *light.Member) {
	t.Helper()
	result := must(reader.Node.Query(t.Context(), "key", wire.RecordsService, nil, nil))
	if !slices.ContainsFunc(result.Answers, func(a byzskip.Message) bool { return a.From.Peer == owner.Host.ID() }) {
		t.Error("the reader's own query ends without the owner's answer")
	}
}

// duringErrands has the reader make errands at once, and wants its own query answered meanwhile.
func duringErrands(t *testing.T, reader, owner *light.Member, count int, data []byte) {
	t.Helper()
	var errands sync.WaitGroup
	for range count {
		errands.Go(func() { _ = reader.Node.Errand(t.Context(), "key", data, nil) })
	}
	time.Sleep(100 * time.Millisecond)
	wantHeard(t, reader, owner)
	errands.Wait()
}

func TestErrandsTakeNoHandlersFromTheRelaysOwnQueries(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		reader, owner := readerAndOwner(n)
		duringErrands(t, reader, owner, 150, []byte("slow"))
	})
}

func TestErrandsFillNoLinkForTheRelaysOwnQueries(t *testing.T) {
	for name, data := range map[string][]byte{"answers": []byte("large"), "queries": make([]byte, byzskip.MaxPayload)} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				reader, owner := readerAndOwner(n)
				for _, other := range []*light.Member{reader, n.Members[2]} {
					for _, link := range n.Links.LinksBetweenPeers(other.Host.ID(), owner.Host.ID()) {
						link.SetOptions(mocknet.LinkOptions{Bandwidth: 512 << 10})
					}
				}
				duringErrands(t, reader, owner, 100, data)
			})
		})
	}
}

func TestASlowServiceTakesNoHandlersFromAnother(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		reader, owner := readerAndOwner(n)
		owner.Node.HandleQueries("stalls", func(ctx context.Context, _ cert.Key, _ byzskip.Message) []byte {
			<-ctx.Done()
			return nil
		})
		for range 4 { // which leaves each other origin two of that service's handlers
			s := newSpeaker(n)
			s.pour(t, owner, s.queries(owner, "stalls", 128))
		}
		time.Sleep(time.Second)
		var reads sync.WaitGroup
		for range 20 {
			reads.Go(func() { wantHeard(t, reader, owner) })
		}
		reads.Wait()
	})
}

func TestAnOwnerWithoutAHandlerToSpareIsNotExcused(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		reader, owner := readerAndOwner(n)
		owner.Node.HandleQueries(wire.RecordsService, nil)
		must(reader.Node.Query(t.Context(), "key", wire.RecordsService, nil, nil))
		owner.Node.HandleQueries(wire.RecordsService, serveAsTold)
		wantHeard(t, reader, owner)
	})
}
