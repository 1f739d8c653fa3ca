package router

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

// A Network routes among members only: without the node's own copy, pubsub and the public routers.
type Network struct{ members *membership.Supervisor }

// InNetwork returns the network of a daemon's member.
func InNetwork(members *membership.Supervisor) Network { return Network{members} }

// PutValue stores a value with its owners.
func (n Network) PutValue(ctx context.Context, key string, value []byte, opts ...routing.Option) error {
	layers, err := n.members.Wait(ctx)
	if err != nil {
		return err
	}
	return layers.Explain(layers.Routing.PutValue(ctx, key, value, opts...))
}

// GetValue asks a value's owners.
func (n Network) GetValue(ctx context.Context, key string, opts ...routing.Option) ([]byte, error) {
	layers, err := n.members.Readable(ctx)
	if err != nil {
		return nil, err
	}
	value, err := layers.Routing.GetValue(membership.ByContent(ctx), key, opts...)
	return value, layers.Explain(err)
}

// SearchValue is [Network.GetValue] by a channel.
func (n Network) SearchValue(ctx context.Context, key string, opts ...routing.Option) (<-chan []byte, error) {
	value, err := n.GetValue(ctx, key, opts...)
	return searched(ctx, value, err)
}

// FindProviders sends up to count providers, or all if that is zero, without those that have withdrawn the block.
func (n Network) FindProviders(ctx context.Context, c cid.Cid, count int, send func(peer.AddrInfo)) error {
	layers, err := n.members.Readable(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	ctx, events := routing.RegisterForQueryEvents(ctx)
	for provider := range layers.Routing.FindCurrentProviders(ctx, c, count) {
		send(provider)
	}
	cancel()
	for event := range events {
		if event.Type == routing.QueryError {
			err = errors.New(event.Extra)
		}
	}
	return layers.Explain(err)
}
