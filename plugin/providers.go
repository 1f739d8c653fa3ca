package plugin

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"golang.org/x/sync/semaphore"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/plugin/internal/reads"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// This file finds providers and peers: in the network, and failing that by the public routers.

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

func (r *router) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	return providersFrom(ctx, func(ctx context.Context, send func(peer.AddrInfo)) {
		if err := r.FindProviders(ctx, c, count, send); err != nil {
			reads.Blame(ctx, err)
			routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: err.Error()})
		}
	})
}

// FindProviders fails only if it finds none, and cannot tell whether there are any.
func (r *router) FindProviders(ctx context.Context, c cid.Cid, count int, send func(peer.AddrInfo)) error {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	found, others := 0, false
	err := inNetwork{r}.findProviders(ctx, c, count, func(provider peer.AddrInfo) {
		found, others = found+1, others || provider.ID != r.args.Host.ID()
		send(provider)
	})
	if public := r.publicRouters(); !others && public != nil && (count == 0 || found < count) {
		err = errors.Join(err, public.FindProviders(ctx, c, func(provider peer.AddrInfo) {
			if count == 0 || found < count {
				send(provider)
			}
			if found++; found == count {
				enough()
			}
		}))
	}
	if found > 0 {
		return nil
	}
	return err
}

func (n inNetwork) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	return providersFrom(ctx, func(ctx context.Context, send func(peer.AddrInfo)) { _ = n.findProviders(ctx, c, count, send) })
}

func (n inNetwork) findProviders(ctx context.Context, c cid.Cid, count int, send func(peer.AddrInfo)) error {
	m, err := n.ready(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	ctx, events := routing.RegisterForQueryEvents(ctx)
	for provider := range m.reads.FindProvidersAsync(ctx, c, count) {
		send(provider)
	}
	cancel()
	for event := range events {
		if event.Type == routing.QueryError {
			err = errors.New(event.Extra)
		}
	}
	return n.explained(m, err)
}

// A finder finds providers for the exchange. It asks in the open, also on an anonymous node,
// whose exchange fetches only for others' circuits.
type finder struct {
	*router
	publicSearches *semaphore.Weighted
}

func newFinder(r *router) finder { return finder{r, semaphore.NewWeighted(maxPublicSearches)} }

func (f finder) find(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
	m, err := f.wait(ctx)
	if err != nil {
		return
	}
	send := func(provider peer.AddrInfo) {
		if !settings.Ignores(f.config, provider.ID) {
			found(provider)
		}
	}
	patience := broadcastPatience
	for provider := range m.dht.FindProvidersAsync(ctx, c, math.MaxInt) {
		patience = providerPatience // a record may outlast its provider by two days
		send(provider)
	}
	// What is fetched for others is not wanted, and so never goes to the public routers.
	public := f.publicRouters()
	if public == nil || !f.exchange.Wanted(c) || !f.publicSearches.TryAcquire(1) {
		return
	}
	defer f.publicSearches.Release(1)
	if clock.Sleep(ctx, patience) && f.exchange.Wanted(c) && !f.private() {
		ctx, cancel := context.WithTimeout(ctx, publicTimeout)
		defer cancel()
		_ = public.FindProviders(ctx, c, send) // it has logged the error
	}
}

func providersFrom(ctx context.Context, find func(ctx context.Context, send func(peer.AddrInfo))) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo)
	go func() {
		defer close(out)
		find(ctx, func(provider peer.AddrInfo) {
			select {
			case out <- provider:
			case <-ctx.Done():
			}
		})
	}()
	return out
}

func (r *router) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	m, err := r.wait(ctx)
	if err != nil {
		return peer.AddrInfo{}, err
	}
	info, err := m.reads.FindPeer(ctx, id)
	if routers := r.publicRouters(); err != nil && routers != nil {
		public, publicErr := routers.FindPeer(ctx, id)
		if publicErr == nil || errors.Is(err, routing.ErrNotFound) {
			return public, publicErr
		}
	}
	return info, r.explained(m, err)
}

// explained prefers the outage, which says what to do, to the error that it has caused.
func (r *router) explained(m *member, err error) error {
	if err != nil {
		if outage := r.outage(m); outage != nil {
			return outage
		}
	}
	return err
}
