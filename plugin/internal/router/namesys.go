package router

import (
	"context"

	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/plugin/internal/names"
)

// publishingKey marks the read by which a first publish looks for an earlier record. The
// public routers are not to learn of a name that way.
type publishingKey struct{}

// NameSystem returns Kubo's name system as a daemon that routes through us must have it.
func NameSystem(stock namesys.NameSystem, keeper *names.Keeper) namesys.NameSystem {
	return nameSystem{names.System{NameSystem: stock, Keeper: keeper}}
}

type nameSystem struct{ names.System }

func (n nameSystem) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	return n.System.Publish(context.WithValue(ctx, publishingKey{}, true), key, value, options...)
}
