package authority_test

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

func Example() {
	dir := must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)

	// The operator founds a network, serves it and invites someone.
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()
	text := must(a.Invite(authority.Terms{})).Encode()

	// The invited joins. skipstone.Start does this too, and then runs the member.
	h := memberHost()
	defer h.Close()
	credential := must(authority.Join(context.Background(), h, must(authority.ParseInvitation(text))))
	fmt.Println(credential.Certificate.Key, credential.Charter.K)
	// Output: 0000000000000000 6
}
