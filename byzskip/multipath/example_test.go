package multipath_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return v
}

// loopback keeps the example on this machine.
var loopback = libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")

// The last of five members agrees on a key with the first.
func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)
	a := must(authority.Init(dir, cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()

	var members []*cert.Certificate
	var services []*multipath.Service
	for i := range 5 {
		member := must(skipstone.Start(ctx, filepath.Join(dir, fmt.Sprint(i)), must(a.Invite(authority.Terms{})).Encode(), loopback))
		defer member.Close()
		node := member.Member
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
