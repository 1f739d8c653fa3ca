package skipstone_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/authority"
	"github.com/skipstone-net/skipstone/authority/cert"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return v
}

// loopback keeps the example on this machine. A real member leaves it out.
var loopback = libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")

// A program joins a network, and finds who has a block.
func Example() {
	ctx, tmp := context.Background(), must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(tmp)

	// The operator's part, usually done with `skipstone authority`.
	a := must(authority.Init(filepath.Join(tmp, "authority"), cert.DefaultParams(),
		authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}}))
	server := must(a.NewHost())
	defer server.Close()
	defer must(a.Serve(server)).Close()
	dir, invitation := filepath.Join(tmp, "node"), must(a.Invite(authority.Terms{Uses: 2})).Encode()

	// Another member has the block.
	block := cid.MustParse("bafkreibm6jg3ux5qumhcn2b3flc3tyu6dmlb4xa7u5bf44yegnrjhc4yeq")
	other := must(skipstone.Start(ctx, filepath.Join(tmp, "other"), invitation, loopback))
	defer other.Close()
	if err := other.Router.Provide(ctx, block, true); err != nil {
		log.Panic(err)
	}

	// The member's part. The next run has the same identity and place, and needs no invitation.
	node, err := skipstone.Start(ctx, dir, invitation, loopback)
	if err != nil {
		log.Panic(err)
	}
	defer node.Close()
	for provider := range node.Router.FindProvidersAsync(ctx, block, 1) {
		fmt.Println("connected to a provider:", node.Host.Connect(ctx, provider) == nil)
	}
	// Output: connected to a provider: true
}
