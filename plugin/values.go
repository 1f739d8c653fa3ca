package plugin

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/routing"
)

// This file puts and gets values, which are mostly IPNS records. Besides the network, they
// are in the node's own copy, on pubsub if Kubo has that, and with the public routers.

func (r *router) PutValue(ctx context.Context, key string, value []byte, opts ...routing.Option) error {
	err := inNetwork{r}.PutValue(ctx, key, value, opts...)
	if err == nil {
		_ = r.names.Home.PutValue(ctx, key, value) // it may have a newer one
	}
	if r.pubsub != nil && isName(key) && r.args.Validator.Validate(key, value) == nil {
		if pubsubErr := r.pubsub.PutValue(ctx, key, value); pubsubErr != nil && err == nil {
			return fmt.Errorf("it is in the network, but not on pubsub: %w", pubsubErr)
		}
	}
	return err
}

func (r *router) GetValue(ctx context.Context, key string, opts ...routing.Option) ([]byte, error) {
	var values [][]byte
	keep := func(value []byte, err error) error {
		if err == nil {
			values = append(values, value)
		}
		return err
	}
	err := keep(inNetwork{r}.GetValue(ctx, key, opts...))
	_ = keep(r.names.Home.GetValue(ctx, key))
	if r.pubsub != nil && isName(key) {
		_ = keep(r.pubsub.GetValue(ctx, key)) // which also subscribes
	}
	public := r.publicRouters()
	if name, nameErr := ipns.NameFromRoutingKey([]byte(key)); nameErr == nil && len(values) == 0 && public != nil && ctx.Value(publishingKey{}) == nil {
		if publicErr := keep(public.GetName(ctx, name)); errors.Is(err, routing.ErrNotFound) {
			err = publicErr
		}
	}
	if len(values) == 0 {
		return nil, err
	}
	best, err := r.args.Validator.Select(key, values)
	if err != nil {
		return nil, err
	}
	return values[best], nil
}

// SearchValue returns only once it knows, since its channel has no room for an error.
func (r *router) SearchValue(ctx context.Context, key string, opts ...routing.Option) (<-chan []byte, error) {
	out := make(chan []byte, 1)
	defer close(out)
	value, err := r.GetValue(ctx, key, opts...)
	if err == nil {
		out <- value
	} else if !errors.Is(err, routing.ErrNotFound) && ctx.Err() == nil {
		return nil, err
	}
	return out, nil
}

func isName(key string) bool {
	_, err := ipns.NameFromRoutingKey([]byte(key))
	return err == nil
}

// inNetwork is the router without the node's own copy, pubsub and the public routers.
type inNetwork struct{ *router }

func (n inNetwork) PutValue(ctx context.Context, key string, value []byte, opts ...routing.Option) error {
	m, err := n.wait(ctx)
	if err != nil {
		return err
	}
	return n.explained(m, m.reads.PutValue(ctx, key, value, opts...))
}

func (n inNetwork) GetValue(ctx context.Context, key string, opts ...routing.Option) ([]byte, error) {
	m, err := n.ready(ctx)
	if err != nil {
		return nil, err
	}
	value, err := m.reads.GetValue(byContent(ctx), key, opts...)
	return value, n.explained(m, err)
}
