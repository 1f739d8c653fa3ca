package router

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/plugin/internal/reads"
)

// This file finds providers and peers: in the network, and failing that by the public routers.

// FindProvidersAsync is [Router.FindProviders] by a channel. It blames an error on the read.
func (r *Router) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	return providersFrom(ctx, func(ctx context.Context, send func(peer.AddrInfo)) {
		if err := r.FindProviders(ctx, c, count, send); err != nil {
			reads.Blame(ctx, err)
			routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: err.Error()})
		}
	})
}

// FindProviders fails only if it finds none, and cannot tell whether there are any.
func (r *Router) FindProviders(ctx context.Context, c cid.Cid, count int, send func(peer.AddrInfo)) error {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	found, others := 0, false
	err := r.network.FindProviders(ctx, c, count, func(provider peer.AddrInfo) {
		found++
		others = others || provider.ID != r.config.Self
		send(provider)
	})
	public := r.config.Members.PublicRouters()
	if !others && public != nil && (count == 0 || found < count) {
		err = errors.Join(err, public.FindProviders(ctx, c, func(provider peer.AddrInfo) {
			if count == 0 || found < count {
				send(provider)
			}
			found++
			if found == count {
				enough()
			}
		}))
	}
	if found > 0 {
		return nil
	}
	return err
}

// Discovery returns the routing by which pubsub finds a topic's peers. It searches only the
// network, since the public routers are not to learn of names that way.
func (r *Router) Discovery() routing.ContentRouting { return discovery{r} }

type discovery struct{ *Router }

func (d discovery) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	return providersFrom(ctx, func(ctx context.Context, send func(peer.AddrInfo)) { _ = d.network.FindProviders(ctx, c, count, send) })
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

// FindPeer asks the public routers only if the network fails.
func (r *Router) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	layers, err := r.config.Members.Wait(ctx)
	if err != nil {
		return peer.AddrInfo{}, err
	}
	info, err := layers.Routing.FindPeer(ctx, id)
	if routers := r.config.Members.PublicRouters(); err != nil && routers != nil {
		public, publicErr := routers.FindPeer(ctx, id)
		if publicErr == nil || errors.Is(err, routing.ErrNotFound) {
			return public, publicErr
		}
	}
	return info, layers.Explain(err)
}
