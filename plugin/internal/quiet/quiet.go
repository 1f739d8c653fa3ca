// Package quiet is a second Bitswap client on a host, which asks only providers. A relay
// fetches for anonymous readers with it: a broadcast would show their guards what is
// wanted, and when.
package quiet

import (
	"context"
	"time"

	"github.com/ipfs/boxo/bitswap/client"
	"github.com/ipfs/boxo/bitswap/message"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/bitswap/tracer"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/go-datastore"
	metrics "github.com/ipfs/go-metrics-interface"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
)

// A Client sends its own wants. A protocol has one handler, so it hears the answers only
// if it is made the tracer of the host's first Bitswap.
type Client struct {
	*client.Client
	network bitswapnet.BitSwapNetwork
	peers   *bitswapnet.ConnectEventManager
}

var _ tracer.Tracer = (*Client)(nil)

// New returns a client that looks for providers anew at the given interval.
func New(h host.Host, providers routing.ContentDiscovery, searchAgain time.Duration) *Client {
	c := &Client{peers: bitswapnet.NewConnectEventManager()}
	c.network = bsnet.NewFromIpfsHost(withoutHandlers{h}, bsnet.WithConnectEventManager(c.peers))
	c.Client = client.New(metrics.CtxScope(context.Background(), "ipfs_relay_bitswap"), c.network, providers, blockstore.NewBlockstore(datastore.NewNullDatastore()),
		client.BroadcastControlEnable(true), client.BroadcastControlMaxPeers(0), client.WithoutDuplicatedBlockStats(),
		client.ProviderSearchDelay(time.Millisecond), client.RebroadcastDelay(searchAgain))
	c.network.Start(c.Client)
	return c
}

// MessageReceived implements [tracer.Tracer].
func (c *Client) MessageReceived(from peer.ID, msg message.BitSwapMessage) {
	c.peers.OnMessage(from)
	c.ReceiveMessage(context.Background(), from, msg)
}

// MessageSent implements [tracer.Tracer].
func (*Client) MessageSent(peer.ID, message.BitSwapMessage) {}

// Close leaves the host open.
func (c *Client) Close() error {
	c.network.Stop()
	return c.Client.Close()
}

type withoutHandlers struct{ host.Host }

func (withoutHandlers) SetStreamHandler(protocol.ID, network.StreamHandler) {}
