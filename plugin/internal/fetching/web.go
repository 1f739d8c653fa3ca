package fetching

import (
	"context"
	"errors"

	"github.com/ipfs/boxo/bitswap/message"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// This file is for HTTP retrieval, which uses no libp2p streams, and so does not pass a private
// network's fence.

var errPrivateWeb = errors.New("this network is private, and a web server shows no certificate")

// publicWeb is HTTP retrieval, for as long as the network is public.
type publicWeb struct {
	bitswapnet.BitSwapNetwork
	private func() bool
}

func (w publicWeb) Connect(ctx context.Context, to peer.AddrInfo) error {
	if w.private() {
		return errPrivateWeb
	}
	return w.BitSwapNetwork.Connect(ctx, to)
}

func (w publicWeb) NewMessageSender(
	ctx context.Context, to peer.ID, options *bitswapnet.MessageSenderOpts,
) (bitswapnet.MessageSender, error) {
	if w.private() {
		return nil, errPrivateWeb
	}
	sender, err := w.BitSwapNetwork.NewMessageSender(ctx, to, options)
	return publicSender{sender, w.private}, err
}

type publicSender struct {
	bitswapnet.MessageSender
	private func() bool
}

func (s publicSender) SendMsg(ctx context.Context, wants message.BitSwapMessage) error {
	if s.private() {
		return errPrivateWeb
	}
	return s.MessageSender.SendMsg(ctx, wants)
}
