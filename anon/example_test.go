package anon_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/anon"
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

// memberHost returns a host on loopback. Its fence keeps strangers out of a private network.
func memberHost() host.Host {
	limits := must(rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(rcmgr.DefaultLimits.AutoScale())))
	return must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.ResourceManager(byzskip.Fence(limits))))
}

// One member runs a web server as a hidden service, and another fetches from it.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "authority"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	var nodes []*anon.Node
	for range 8 {
		h := memberHost()
		defer h.Close()
		overlay := must(byzskip.New(h, must(authority.Join(ctx, h, must(a.Invite(authority.Terms{}))))))
		defer overlay.Close()
		node := must(anon.New(overlay))
		defer node.Close()
		check(node.Wait(ctx))
		nodes = append(nodes, node)
	}

	listener := must(nodes[6].Listen(ctx, "clinic"))
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "hello, ", r.RemoteAddr) }))
	}()

	client := &http.Client{Transport: &http.Transport{DialContext: nodes[7].DialContext}}
	response := must(client.Get("http://clinic.skip/"))
	defer response.Body.Close()
	fmt.Println(string(must(io.ReadAll(response.Body))))
	// Output: hello, anonymous
}
