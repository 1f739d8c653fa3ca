// Package p2phost fits the libp2p host that Kubo builds to a Skipstone network: its fence, its
// limits, its relays, its agent string and its DNS resolver.
//
// It only changes how the host is made, and has no lock.
package p2phost

import (
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	p2phttp "github.com/libp2p/go-libp2p/p2p/http"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// Option overrides the options that Kubo has fixed before it asks the plugins.
func Option(next kubop2p.HostOption, resources network.ResourceManager, s *settings.Settings) kubop2p.HostOption {
	next = withRelays(next, s.Kubo, s.ConnsPerAddress)
	return func(id peer.ID, ps peerstore.Peerstore, options ...libp2p.Option) (host.Host, error) {
		return next(id, ps, append(options, libp2p.UserAgent(extendAgent()), func(c *libp2p.Config) error {
			c.ResourceManager = byzskip.Fence(resources) // the option of that name refuses to replace one
			return nil
		})...)
	}
}

// WithoutHTTP is for Experimental.GatewayOverLibp2p, which would serve the repo under the peer ID.
func WithoutHTTP(h host.Host) host.Host { return withoutHTTP{h} }

type withoutHTTP struct{ host.Host }

func (h withoutHTTP) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	if id != p2phttp.ProtocolIDForMultistreamSelect {
		h.Host.SetStreamHandler(id, handle)
	}
}
