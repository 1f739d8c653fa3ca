package plugin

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

// A nameSystem is Kubo's, in a daemon that routes through us.
type nameSystem struct {
	names.System
	anonymous bool
}

func (n nameSystem) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	if n.anonymous { // before the record is saved, or it would go out once the node is not
		return errAnonymous
	}
	return n.System.Publish(context.WithValue(ctx, publishingKey{}, true), key, value, options...)
}
