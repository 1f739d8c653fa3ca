package plugin

import (
	"context"
	"errors"

	"github.com/ipfs/boxo/bitswap/message"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
)

// This file is for the ways in and out of a private network's node that are not libp2p
// streams, and so do not pass its fence.

// private errs on the safe side while there is no member to ask.
func (r *router) private() bool {
	m := r.running()
	return m == nil || m.node.Private()
}

// publicRouters returns nil if there are none, or they are not to learn what the node wants.
func (r *router) publicRouters() *delegated.Routers {
	if r.private() {
		return nil
	}
	return r.settings.PublicRouters
}

var errPrivateWeb = errors.New("this network is private, and a web server shows no certificate")

// publicWeb is HTTP retrieval, for as long as the network is public.
type publicWeb struct {
	bitswapnet.BitSwapNetwork
	router *router
}

func (w publicWeb) Connect(ctx context.Context, to peer.AddrInfo) error {
	if w.router.private() {
		return errPrivateWeb
	}
	return w.BitSwapNetwork.Connect(ctx, to)
}

func (w publicWeb) NewMessageSender(ctx context.Context, to peer.ID, options *bitswapnet.MessageSenderOpts) (bitswapnet.MessageSender, error) {
	if w.router.private() {
		return nil, errPrivateWeb
	}
	sender, err := w.BitSwapNetwork.NewMessageSender(ctx, to, options)
	return publicSender{sender, w.router}, err
}

type publicSender struct {
	bitswapnet.MessageSender
	router *router
}

func (s publicSender) SendMsg(ctx context.Context, wants message.BitSwapMessage) error {
	if s.router.private() {
		return errPrivateWeb
	}
	return s.MessageSender.SendMsg(ctx, wants)
}
