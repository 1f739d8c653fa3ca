package fetch_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch/schedule"
)

func newStore() blockstore.Blockstore {
	return blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
}

// A swarm is hosts that speak Bitswap, with a list of providers in place of routing.
type swarm struct {
	*testnet.Net
	store blockstore.Blockstore
	// providers are named for every block, the newest first.
	providers []host.Host
	options   []bitswap.Option
	distance  testnet.Distance
	closers   []func()
}

func inSwarm(t *testing.T, test func(*testing.T, *swarm)) {
	t.Helper()
	s := &swarm{store: newStore()}
	testnet.Run(t, testnet.Config{Wrap: s.distance.Wrap}, func(t *testing.T, n *testnet.Net) {
		s.Net = n
		defer func() {
			for _, stop := range s.closers {
				stop()
			}
		}()
		test(t, s)
	})
}

func (s *swarm) find(ctx context.Context, _ cid.Cid, found func(peer.AddrInfo)) {
	clock.Sleep(ctx, 2*testnet.Latency)
	for _, h := range slices.Backward(s.providers) {
		found(peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()})
	}
}

// node starts an exchange that broadcasts to all who are connected.
func (s *swarm) node(h host.Host, store blockstore.Blockstore) *fetch.Exchange {
	x := fetch.New(s.T.Context(), fetch.Config{
		Network:        bsnet.NewFromIpfsHost(h),
		Find:           s.find,
		FindQuietly:    s.find,
		Store:          store,
		Server:         s.options,
		Audience:       func(func(peer.ID) bool) []peer.ID { return h.Network().Peers() },
		FirstProviders: fetch.DefaultFirstProviders,
	})
	s.closers = append(s.closers, func() { s.Must(x.Close()) })
	return x
}

func (s *swarm) provider() (host.Host, *fetch.Exchange) {
	h := s.Host()
	s.providers = append(s.providers, h)
	return h, s.node(h, s.store)
}

// stock starts boxo's own Bitswap.
func (s *swarm) stock(h host.Host, store blockstore.Blockstore) *bitswap.Bitswap {
	stock := bitswap.New(s.T.Context(), bsnet.NewFromIpfsHost(h), nil, store)
	s.closers = append(s.closers, func() { s.Must(stock.Close()) })
	return stock
}

// liar starts one that announces everything, and has it too.
func (s *swarm) liar(ruse adversary.Ruse) host.Host {
	h := s.Host()
	s.providers = append(s.providers, h)
	s.closers = append(s.closers, adversary.Withhold(h, ruse, s.store, nil).Close)
	return h
}

func (s *swarm) connect(a, b host.Host) {
	s.Must(a.Connect(s.T.Context(), peer.AddrInfo{ID: b.ID(), Addrs: b.Addrs()}))
}

// file stores blocks that are larger than what a server sends unasked.
func file(t *testing.T, store blockstore.Blockstore, name string, blocks, size int) (cids []cid.Cid) {
	for i := range blocks {
		block := blockformat.NewBlock(fmt.Append(make([]byte, max(size, 1100)), name, " ", i))
		if err := store.Put(t.Context(), block); err != nil {
			t.Fatal(err)
		}
		cids = append(cids, block.Cid())
	}
	return cids
}

// get reads a root and then all its other blocks, and returns how long that took.
func get(t *testing.T, from exchange.SessionExchange, cids []cid.Cid) time.Duration {
	t.Helper()
	ctx, end := context.WithTimeout(t.Context(), 2*time.Minute)
	defer end()
	began, session := time.Now(), from.NewSession(ctx)
	if _, err := session.GetBlock(ctx, cids[0]); err != nil {
		t.Errorf("the root: %v", err)
		return time.Since(began)
	}
	rest, err := session.GetBlocks(ctx, cids[1:])
	if err != nil {
		t.Error(err)
		return time.Since(began)
	}
	got := cid.NewSet()
	for block := range rest {
		if sum, _ := block.Cid().Prefix().Sum(block.RawData()); sum == block.Cid() {
			got.Add(sum)
		}
	}
	if slices.ContainsFunc(cids[1:], func(c cid.Cid) bool { return !got.Has(c) }) {
		t.Errorf("%d of %d blocks have come", got.Len()+1, len(cids))
	}
	return time.Since(began)
}

func sourceOf(x *fetch.Exchange, h host.Host) schedule.Source {
	for _, source := range x.Sources() {
		if source.Peer == h.ID() {
			return source
		}
	}
	return schedule.Source{}
}
