package multipath_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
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

// The last of five members agrees on a key with the first.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	var members []*cert.Certificate
	var services []*multipath.Service
	for range 5 {
		h := memberHost()
		defer h.Close()
		node := must(byzskip.New(h, must(authority.Join(ctx, h, must(a.Invite(authority.Terms{}))))))
		defer node.Close()
		service := multipath.New(node) // every member runs one, to relay for the others
		defer service.Close()
		must(node.Lookup(ctx, node.Self().Key))
		members, services = append(members, node.Self().Certificate), append(services, service)
	}

	ours := must(services[4].Agree(ctx, members[0], multipath.Terms{}))
	theirs := must(services[0].Accept(ctx))
	fmt.Println("same key:", *ours.Secret == *theirs.Secret)
	// Output: same key: true
}
