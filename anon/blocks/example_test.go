package blocks_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/exchange/offline"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return v
}

// memberHost returns a host on loopback. Its fence keeps strangers out of a private network.
func memberHost() host.Host {
	limits := must(rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(rcmgr.DefaultLimits.AutoScale())))
	return must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.ResourceManager(byzskip.Fence(limits))))
}

// A source stands where a real relay has a Bitswap client.
type source struct{ exchange.Interface }

func (s source) NewSession(context.Context) exchange.Fetcher { return s }

// A reader gets a block from the last relay of a circuit.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	block, store := blockformat.NewBlock([]byte("hello")), blockstore.NewBlockstore(datastore.NewMapDatastore())
	if err := store.Put(ctx, block); err != nil {
		log.Panic(err)
	}
	var node *anon.Node
	for range 6 {
		h := memberHost()
		defer h.Close()
		overlay := must(byzskip.New(h, must(authority.Join(ctx, h, must(a.Invite(authority.Terms{}))))))
		defer overlay.Close()
		node = must(anon.New(overlay))
		defer node.Close()
		blocks.Serve(node, source{offline.Exchange(store)}, nil)
		if err := node.Wait(ctx); err != nil {
			log.Panic(err)
		}
	}

	fmt.Printf("%s\n", must(blocks.NewExchange(node).GetBlock(ctx, block.Cid())).RawData())
	// Output: hello
}
