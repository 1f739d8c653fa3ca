package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/boxo/bitswap/message"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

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
	return r.settings.public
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

// leaks returns a problem for each of the node's own settings that privacy does not cover.
func (r *router) leaks() (problems []string) {
	listens := func(key, gives string, addrs ...string) {
		if i := slices.IndexFunc(addrs, beyondLoopback); i >= 0 {
			problems = append(problems, fmt.Sprintf("this network is private, but %s is %s, which gives %s to whoever can reach it: "+
				"move it to 127.0.0.1, or put access control in front of it", key, addrs[i], gives))
		}
	}
	listens("Addresses.Gateway", "every file of the network", r.config.Addresses.Gateway...)
	if len(r.config.API.Authorizations) == 0 {
		listens("Addresses.API", "every file, and control of this node,", r.config.Addresses.API...)
	}
	if r.settings.routingAPI != nil {
		listens(settingsPath+".RoutingAPI", "the network's records", r.settings.routingAPI.String())
	}
	if r.settings.public != nil {
		problems = append(problems, "this network is private, so "+settingsPath+".PublicRouters are not asked: remove them")
	}
	return problems
}

func beyondLoopback(text string) bool {
	addr, err := ma.NewMultiaddr(text)
	return err == nil && len(addr) > 0 && !manet.IsIPLoopback(addr) && addr[0].Code() != ma.P_UNIX && addr[0].Value() != "localhost"
}
