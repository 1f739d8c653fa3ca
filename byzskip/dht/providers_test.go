package dht_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// An eavesdropper is a way to the owners that notes the queries.
type eavesdropper struct {
	*byzskip.Node
	mu    sync.Mutex
	finds []*pb.Find
}

func (e *eavesdropper) Query(ctx context.Context, key cert.Key, service string, data []byte, each func(byzskip.Message)) (byzskip.Result, error) {
	var request pb.RecordsRequest
	check(proto.Unmarshal(data, &request))
	result, err := e.Node.Query(ctx, key, service, data, each)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.finds = append(e.finds, request.GetFind())
	return result, err
}

func TestAViewAsksForARangeAndProvesItsProviders(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(6, 0, "")
		awaitRoster(n)
		writer, way := n.Members[0], &eavesdropper{Node: n.Members[1].Node}
		check(writer.DHT.ProvideMany(t.Context(), hashes(20)))
		for i := range 20 {
			if found := <-n.Members[1].DHT.Via(way).FindProvidersAsync(t.Context(), block(i), i%2); found.ID != writer.Host.ID() {
				t.Fatalf("found %v", found)
			}
		}
		way.mu.Lock()
		defer way.mu.Unlock()
		for _, find := range way.finds {
			if find.Hints || find.Last-find.First < 1<<40 {
				t.Fatalf("it has asked %v", find)
			}
		}
	})
}

func TestLiarsCannotKeepAWithdrawnBlockListed(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(10, 0, "")
		writer, reader := n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
		check(writer.DHT.Provide(t.Context(), block(0), true))
		owners, _ := allOwners(n, keyOf(block(0).Hash()))
		key := keyOf(block(0).Hash())
		query := &pb.RecordsRequest{Body: &pb.RecordsRequest_Find{Find: &pb.Find{First: key.Position(), Last: key.Position()}}}
		time.Sleep(time.Second)
		old := must(reader.Node.Query(t.Context(), key, wire.RecordsService, must(proto.Marshal(query)), func(byzskip.Message) {})).Answers[0].Data
		check(writer.DHT.Withdraw(hashes(1)))
		time.Sleep(3 * time.Minute)

		n.Corrupt(owners[1], adversary.Stall)
		n.Settle()
		timed := func() (found int, took time.Duration) {
			began := time.Now()
			return len(providers(reader, block(0))), time.Since(began)
		}
		_, usual := timed()
		for _, m := range owners[2:] {
			m.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return old })
		}
		if found, took := timed(); found != 0 || took > usual+20*testnet.Latency {
			t.Errorf("%d providers after %v, where the silent owner alone costs %v", found, took, usual)
		}
		if found, ok := <-reader.DHT.FindCurrentProviders(t.Context(), block(0), 1); ok {
			t.Errorf("the first current provider is %v", found)
		}
		if found := <-reader.DHT.FindProvidersAsync(t.Context(), block(0), 1); found.ID != writer.Host.ID() {
			t.Error("the liars do not even fool a search that waits for nobody")
		}
	})
}
