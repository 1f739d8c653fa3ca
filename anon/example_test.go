package anon_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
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

// One member runs a web server as a hidden service, and another fetches from it.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	var nodes []*anon.Node
	for i := range 8 {
		member := must(skipstone.Start(ctx, filepath.Join(dir, fmt.Sprint(i)), must(a.Invite(authority.Terms{})).Encode(), loopback))
		defer member.Close()
		node := must(anon.New(member.Member))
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
