package blocks_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/exchange/offline"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/blocks"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return v
}

// loopback keeps the example on this machine.
var loopback = libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")

// A source stands where a real relay has a Bitswap client.
type source struct{ exchange.Interface }

func (s source) NewSession(context.Context) exchange.Fetcher { return s }

// A reader gets a block from the last relay of a circuit.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "example"))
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
	for i := range 6 {
		member := must(skipstone.Start(ctx, filepath.Join(dir, fmt.Sprint(i)), must(a.Invite(authority.Terms{})).Encode(), loopback))
		defer member.Close()
		node = must(anon.New(member.Member))
		defer node.Close()
		blocks.Serve(node, source{offline.Exchange(store)}, nil)
		if err := node.Wait(ctx); err != nil {
			log.Panic(err)
		}
	}

	fmt.Printf("%s\n", must(blocks.NewExchange(node).GetBlock(ctx, block.Cid())).RawData())
	// Output: hello
}
