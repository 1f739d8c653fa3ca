package dht_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/routing"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// memberHost returns a host on loopback. Its fence keeps strangers out of a private network.
func memberHost() host.Host {
	limits := must(rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(rcmgr.DefaultLimits.AutoScale())))
	return must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.ResourceManager(byzskip.Fence(limits))))
}

// Two plain libp2p hosts join a network, and one finds what the other provides. This is for
// a program that assembles a member itself: skipstone.Start does it in one call.
func Example() {
	ctx := context.Background()

	// The operator's part, usually done with `skipstone authority`.
	dir := must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()
	invitation := must(a.Invite(authority.Terms{Uses: 2}))

	var routers []routing.Routing
	for range 2 {
		h := memberHost()
		defer h.Close()
		node := must(byzskip.New(h, must(authority.Join(ctx, h, invitation))))
		defer node.Close()
		router := must(dht.New(node))
		defer router.Close()
		check(node.Wait(ctx))
		routers = append(routers, router)
	}

	block := cid.MustParse("bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")
	check(routers[1].Provide(ctx, block, true))
	for provider := range routers[0].FindProvidersAsync(ctx, block, 0) {
		fmt.Println("a provider with", len(provider.Addrs), "address")
	}
	// Output: a provider with 1 address
}
