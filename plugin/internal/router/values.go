package router

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/routing"
)

// This file puts and gets values, which are mostly IPNS records. Besides the network, they
// are in the node's own copy, on pubsub if Kubo has that, and with the public routers.

// PutValue stores a value in the network and at home, and sends a name on pubsub.
func (r *Router) PutValue(ctx context.Context, key string, value []byte, opts ...routing.Option) error {
	err := r.network.PutValue(ctx, key, value, opts...)
	if err == nil {
		_ = r.config.Home.PutValue(ctx, key, value) // it may have a newer one
	}
	if r.pubsub != nil && isName(key) && r.config.Validator.Validate(key, value) == nil {
		if pubsubErr := r.pubsub.PutValue(ctx, key, value); pubsubErr != nil && err == nil {
			return fmt.Errorf("it is in the network, but not on pubsub: %w", pubsubErr)
		}
	}
	return err
}

// GetValue returns the best of the values that it finds. It asks the public routers only if none is valid.
func (r *Router) GetValue(ctx context.Context, key string, opts ...routing.Option) ([]byte, error) {
	var values [][]byte
	keep := func(value []byte, err error) error {
		if err == nil {
			values = append(values, value)
		}
		return err
	}
	valid := func(value []byte) bool { return r.config.Validator.Validate(key, value) == nil }
	// An expired record is no answer, but it rules out older ones from elsewhere.
	err := keep(r.network.GetValue(ctx, key, append(slices.Clip(opts), routing.Expired)...))
	homeErr := keep(r.config.Home.GetValue(ctx, key))
	name, nameErr := ipns.NameFromRoutingKey([]byte(key))
	if err == nil && homeErr == nil && nameErr == nil && !bytes.Equal(values[0], values[1]) {
		r.config.Home.Follow(ctx, name, values[0]) // or an older version would come back when the network is out
	}
	if r.pubsub != nil && nameErr == nil {
		_ = keep(r.pubsub.GetValue(ctx, key)) // which also subscribes
	}
	public := r.config.Members.PublicRouters()
	if nameErr == nil && !slices.ContainsFunc(values, valid) && public != nil && ctx.Value(publishingKey{}) == nil {
		publicErr := keep(public.GetName(ctx, name))
		if errors.Is(err, routing.ErrNotFound) {
			err = publicErr
		}
	}
	if len(values) == 0 {
		return nil, err
	}
	best, err := r.config.Validator.Select(key, values)
	if err != nil {
		return nil, err
	}
	if !valid(values[best]) {
		return nil, routing.ErrNotFound
	}
	return values[best], nil
}

// SearchValue returns only once it knows, since its channel has no room for an error.
func (r *Router) SearchValue(ctx context.Context, key string, opts ...routing.Option) (<-chan []byte, error) {
	value, err := r.GetValue(ctx, key, opts...)
	return searched(ctx, value, err)
}

// searched turns the result of a get into that of a search.
func searched(ctx context.Context, value []byte, err error) (<-chan []byte, error) {
	out := make(chan []byte, 1)
	defer close(out)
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
