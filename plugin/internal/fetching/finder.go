package fetching

import (
	"context"
	"math"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/fetch"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// A fetch has this long to get a block from a connected peer, or from the providers that
// the network has named, before the public routers are told that it is wanted.
const (
	broadcastPatience = time.Second
	providerPatience  = 4 * time.Second
	// publicTimeout is how long they have, during which the network is not asked again.
	publicTimeout = 10 * time.Second
)

// maxPublicSearches leaves most of the scheduler's searches to the network, however slow the
// public routers are. A fetch that finds no room searches again.
const maxPublicSearches = 4

// A finder finds providers for the exchange. It asks in its own name, also on an anonymous node,
// whose exchange fetches only for others' circuits.
type finder struct {
	members        *membership.Supervisor
	config         *config.Config
	exchange       *fetch.Exchange // which is made from the finder
	publicSearches *semaphore.Weighted
}

func newFinder(members *membership.Supervisor, cfg *config.Config) *finder {
	return &finder{members: members, config: cfg, publicSearches: semaphore.NewWeighted(maxPublicSearches)}
}

func (f *finder) find(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
	layers, err := f.members.Wait(ctx)
	if err != nil {
		return
	}
	send := func(provider peer.AddrInfo) {
		if !settings.Ignores(f.config, provider.ID) {
			found(provider)
		}
	}
	patience := broadcastPatience
	for provider := range layers.Records.FindProvidersAsync(ctx, c, math.MaxInt) {
		patience = providerPatience // a record may outlast its provider by two days
		send(provider)
	}
	public := f.members.PublicRouters()
	if public == nil || !f.exchange.Wanted(c) {
		return
	}
	if !f.publicSearches.TryAcquire(1) {
		return
	}
	defer f.publicSearches.Release(1)
	if clock.Sleep(ctx, patience) && f.exchange.Wanted(c) && !f.members.Private() {
		ctx, cancel := context.WithTimeout(ctx, publicTimeout)
		defer cancel()
		_ = public.FindProviders(ctx, c, send) // it has logged the error
	}
}

// findQuietly is for what is fetched for others, of which the public routers never hear.
func (f *finder) findQuietly(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
	layers, err := f.members.Wait(ctx)
	if err != nil {
		return
	}
	layers.Records.GuessProviders(ctx, c, func(provider peer.AddrInfo) {
		if !settings.Ignores(f.config, provider.ID) {
			found(provider)
		}
	})
}
