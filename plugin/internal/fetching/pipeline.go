// Package fetching builds the way of a block from Kubo's config, in place of Kubo's Bitswap:
// from the reads, to the exchange or a circuit, and into the checked store.
//
// It has no lock of its own. A [Pipeline]'s fields do not change once it is made, and its caches
// and semaphores lock for themselves.
package fetching

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/boxo/bitswap"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/bitswap/network/httpnet"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	kubo "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

var log = logging.Logger(settings.Name)

// Config is what a [Pipeline] is made of.
type Config struct {
	Settings *settings.Settings
	Members  *membership.Supervisor
	Host     host.Host
	// Blocks is the repo's store, and Integrity the one below it that checks each block.
	Blocks    blockstore.Blockstore
	Integrity *integrity.Store
	Unlisted  *unlisted.Set
	Denylist  denylist.List
	// Server is Kubo's options for Bitswap.
	Server []bitswap.Option
}

// A Pipeline fetches and serves a daemon's blocks.
type Pipeline struct {
	Reads *reads.Fetcher
	// Exchange asks in the open. On an anonymous node, it fetches only for others' circuits.
	Exchange *fetch.Exchange

	members   *membership.Supervisor
	integrity *integrity.Store
	work      *task.Group
}

// New returns a running pipeline. The context gives its metrics their scope.
func New(ctx context.Context, c Config) (*Pipeline, error) {
	p := &Pipeline{members: c.Members, integrity: c.Integrity, work: task.NewGroup()}
	var err error
	p.Exchange, err = newExchange(ctx, c, p.work)
	if err != nil {
		return nil, err
	}
	var source exchange.SessionExchange = p.Exchange
	if c.Settings.Anonymous {
		source = anonymousExchange{members: c.Members}
	} else if c.Unlisted.Used() {
		source = listedExchange{p.Exchange, c.Unlisted}
	}
	p.Reads = reads.New(reads.Config{
		Store: c.Integrity.Hide(c.Blocks, nil), Source: source, Ahead: c.Settings.FetchAhead, Hopeless: p.hopeless,
	})
	return p, nil
}

// Close stops fetching and serving.
func (p *Pipeline) Close() error {
	p.work.Close()
	return p.Exchange.Close()
}

func newExchange(ctx context.Context, c Config, work *task.Group) (*fetch.Exchange, error) {
	cfg := c.Settings.Kubo
	for _, text := range cfg.Routing.IgnoreProviders {
		if _, err := peer.Decode(text); err != nil {
			return nil, fmt.Errorf("Routing.IgnoreProviders has %q: %w", text, err)
		}
	}
	libp2p, web, err := networks(c.Host, cfg, c.Members.Private)
	if err != nil {
		return nil, err
	}
	finder, mender := newFinder(c.Members, cfg), newMender(work, c.Integrity)
	foundRotten := mender.mendSoon
	if c.Settings.Anonymous {
		foundRotten = nil // the exchange would ask for a good copy in the open
	}
	mayServe := func(_ peer.ID, block cid.Cid) bool {
		// What an anonymous node could serve would show what it has read.
		return !c.Settings.Anonymous && c.Denylist.Check(block) == nil
	}
	chosen := cmp.Or(cfg.Internal.Bitswap, new(config.InternalBitswap))
	x := fetch.New(ctx, fetch.Config{
		Network:        libp2p,
		Web:            web,
		Find:           finder.find,
		FindQuietly:    finder.findQuietly,
		Store:          c.Unlisted.Hide(c.Integrity.Hide(c.Blocks, foundRotten)),
		Audience:       newAudience(work, c.Members, cfg).peers,
		SearchDelay:    chosen.ProviderSearchDelay.WithDefault(node.DefaultProviderSearchDelay),
		FirstProviders: int(chosen.ProviderSearchMaxResults.WithDefault(fetch.DefaultFirstProviders)),
		// Kubo's options have its own defaults for the first two.
		Server: append(c.Server,
			bitswap.MaxOutstandingBytesPerPeer(int(chosen.MaxOutstandingBytesPerPeer.WithDefault(fetch.DefaultOutstandingBytes))),
			bitswap.TaskWorkerCount(int(chosen.TaskWorkerCount.WithDefault(fetch.DefaultWorkers))),
			bitswap.WithServerEnabled(cfg.Bitswap.ServerEnabled.WithDefault(config.DefaultBitswapServerEnabled)),
			bitswap.WithPeerBlockRequestFilter(mayServe)),
	})
	finder.exchange, mender.exchange = x, x
	return x, nil
}

// networks returns nil for one that is turned off.
func networks(h host.Host, cfg *config.Config, private func() bool) (libp2p, web bitswapnet.BitSwapNetwork, err error) {
	events := bitswapnet.NewConnectEventManager()
	if cfg.Bitswap.Libp2pEnabled.WithDefault(config.DefaultBitswapLibp2pEnabled) {
		libp2p = bsnet.NewFromIpfsHost(h, bsnet.WithConnectEventManager(events))
	}
	http := cfg.HTTPRetrieval
	if !http.Enabled.WithDefault(config.DefaultHTTPRetrievalEnabled) {
		if libp2p == nil {
			return nil, nil, errors.New("both Bitswap.Libp2pEnabled and HTTPRetrieval.Enabled are false, " +
				"so no block could be fetched: set one to true")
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
	return libp2p, publicWeb{web, private}, nil
}
