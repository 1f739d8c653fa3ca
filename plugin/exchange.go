package plugin

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/boxo/bitswap"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/bitswap/network/httpnet"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/go-cid"
	kubo "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/helpers"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// This file builds the block exchange from Kubo's config, in place of Kubo's Bitswap.

type exchangeParts struct {
	fx.In
	Online    online
	Lifecycle fx.Lifecycle
	Metrics   helpers.MetricsCtx
	Host      host.Host
	Blocks    blockstore.GCBlockstore
	Base      node.BaseBlocks
	Unlisted  *unlisted.Set
	Denylist  denylist.List
	Options   []bitswap.Option `group:"bitswap-options"`
}

func newExchange(parts exchangeParts) (*fetch.Exchange, error) {
	r := parts.Online.Router.(*router)
	for _, text := range r.config.Routing.IgnoreProviders {
		if _, err := peer.Decode(text); err != nil {
			return nil, fmt.Errorf("Routing.IgnoreProviders has %q: %w", text, err)
		}
	}
	chosen := cmp.Or(r.config.Internal.Bitswap, new(config.InternalBitswap))
	r.sound, r.denylist = parts.Base.(*integrity.Store), parts.Denylist
	c := fetch.Config{
		Find:           newFinder(r).find,
		Store:          parts.Unlisted.Hide(r.sound.Hide(parts.Blocks, newMender(r).mendSoon)),
		Audience:       newAudience(r).peers,
		SearchDelay:    chosen.ProviderSearchDelay.WithDefault(node.DefaultProviderSearchDelay),
		FirstProviders: int(chosen.ProviderSearchMaxResults.WithDefault(fetch.DefaultFirstProviders)),
		// Kubo's options have its own defaults for the first two.
		Server: append(parts.Options,
			bitswap.MaxOutstandingBytesPerPeer(int(chosen.MaxOutstandingBytesPerPeer.WithDefault(fetch.DefaultOutstandingBytes))),
			bitswap.TaskWorkerCount(int(chosen.TaskWorkerCount.WithDefault(fetch.DefaultWorkers))),
			bitswap.WithServerEnabled(r.config.Bitswap.ServerEnabled.WithDefault(config.DefaultBitswapServerEnabled))),
	}
	c.Server = append(c.Server, bitswap.WithPeerBlockRequestFilter(func(_ peer.ID, block cid.Cid) bool {
		// What an anonymous node could serve would show what it has read.
		return !r.settings.Anonymous && r.denylist.Check(block) == nil
	}))
	var err error
	if c.Network, c.Web, err = r.networks(parts.Host); err != nil {
		return nil, err
	}
	r.exchange = fetch.New(parts.Metrics, c)
	parts.Lifecycle.Append(fx.StopHook(r.exchange.Close))
	return r.exchange, nil
}

// networks returns nil for one that is turned off.
func (r *router) networks(h host.Host) (libp2p, web bitswapnet.BitSwapNetwork, err error) {
	events := bitswapnet.NewConnectEventManager()
	if r.config.Bitswap.Libp2pEnabled.WithDefault(config.DefaultBitswapLibp2pEnabled) {
		libp2p = bsnet.NewFromIpfsHost(h, bsnet.WithConnectEventManager(events))
	}
	http := r.config.HTTPRetrieval
	if !http.Enabled.WithDefault(config.DefaultHTTPRetrievalEnabled) {
		if libp2p == nil {
			return nil, nil, errors.New("both Bitswap.Libp2pEnabled and HTTPRetrieval.Enabled are false, so no block could be fetched: set one to true")
		}
		return libp2p, nil, nil
	}
	maxBlock, err := humanize.ParseBytes(http.MaxBlockSize.WithDefault(config.DefaultHTTPRetrievalMaxBlockSize))
	if err != nil {
		return nil, nil, fmt.Errorf("HTTPRetrieval.MaxBlockSize: %w", err)
	}
	web = httpnet.New(h,
		httpnet.WithConnectEventManager(events),
		httpnet.WithUserAgent(kubo.GetUserAgentVersion()),
		httpnet.WithMaxBlockSize(int64(maxBlock)),
		httpnet.WithHTTPWorkers(int(http.NumWorkers.WithDefault(config.DefaultHTTPRetrievalNumWorkers))),
		httpnet.WithInsecureSkipVerify(http.TLSInsecureSkipVerify.WithDefault(config.DefaultHTTPRetrievalTLSInsecureSkipVerify)),
		httpnet.WithAllowlist(http.Allowlist),
		httpnet.WithDenylist(http.Denylist),
		httpnet.WithMetricsLabelsForEndpoints(http.Allowlist))
	return libp2p, publicWeb{web, r}, nil
}
