package byzskip_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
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

// loopback keeps the example on this machine.
var loopback = libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")

// memberHost returns a host on loopback. Its fence keeps strangers out of a private network.
func memberHost() host.Host {
	limits := must(rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(rcmgr.DefaultLimits.AutoScale())))
	return must(libp2p.New(loopback, libp2p.ResourceManager(byzskip.Fence(limits))))
}

// In a network of named keys, one multicast reaches every member under a prefix.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.Params{K: 4, Alphabet: 2, NamedKeys: true},
		authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	inboxes := map[cert.Key]*byzskip.Subscription{}
	var office *byzskip.Node
	for i, key := range []cert.Key{"sensor/osaka/17", "sensor/kyoto/3", "sensor/osaka/4", "office"} {
		invitation := must(a.Invite(authority.Terms{Key: key})).Encode()
		node := must(skipstone.Start(ctx, filepath.Join(dir, fmt.Sprint(i)), invitation, loopback))
		defer node.Close()
		inboxes[key], office = node.Member.Subscribe("orders"), node.Member
	}

	osaka := byzskip.Prefix("sensor/osaka/")
	check(office.Multicast(ctx, osaka, "orders", []byte("recalibrate")))
	for _, member := range must(office.Range(ctx, osaka)) {
		m := must(inboxes[member.Key].Next(ctx))
		fmt.Printf("%s got %q from %s\n", string(member.Key), m.Data, string(m.From.Key))
	}
	// Output:
	// sensor/osaka/17 got "recalibrate" from office
	// sensor/osaka/4 got "recalibrate" from office
}

// In a private network, a fence closes every protocol of a member's host to strangers. This
// is for a program that makes its own host: that of skipstone.Start has a fence already.
func ExampleFence() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	h := memberHost()
	defer h.Close()
	defer must(byzskip.New(h, must(authority.Join(ctx, h, must(a.Invite(authority.Terms{})))))).Close()

	for _, invited := range []bool{true, false} {
		var other host.Host
		if invited {
			other = memberHost()
			defer must(byzskip.New(other, must(authority.Join(ctx, other, must(a.Invite(authority.Terms{})))))).Close()
		} else {
			other = must(libp2p.New(libp2p.NoListenAddrs)) // a stranger's
		}
		defer other.Close()
		check(other.Connect(ctx, *host.InfoFromHost(h)))
		pinging, cancel := context.WithCancel(ctx)
		fmt.Println("invited:", invited, "answered:", (<-ping.Ping(pinging, other, h.ID())).Error == nil)
		cancel()
	}
	// Output:
	// invited: true answered: true
	// invited: false answered: false
}
