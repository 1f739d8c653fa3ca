package commands

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/plugin/internal/router"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// A visitor can work out the CIDs of a site, and look up who provides them. This file keeps a
// hidden publisher from being among those, before it publishes and afterwards.

const (
	// So many blocks from the top of a DAG are looked up before it is published, a few at once.
	checkedBlocks = 64
	checksAtOnce  = 8

	tracedRemedy = "Publish from another node, or give --reveal if visitors may know who publishes it"
)

var errTraceable = errors.New("this node is not anonymous, so a visitor could find it as a provider of the content. " +
	"To stay hidden, run `ipfs config " + settings.Key + ".Anonymous true` and restart the daemon before you add the content. " +
	"If visitors may know who publishes it, give --reveal")

// keepUntraced fails if a DAG could lead to this node, and otherwise sees that it never will.
func keepUntraced(ctx context.Context, d *Daemon, dag []cid.Cid) error {
	blocks := slices.DeleteFunc(slices.Clone(dag), tellsNothing)
	var keys []multihash.Multihash
	for _, c := range blocks {
		if !d.Unlisted.Has(c.Hash()) {
			return fmt.Errorf("this node had %s before it was anonymous, so a visitor could know it as a provider. %s", c, tracedRemedy)
		}
		keys = append(keys, c.Hash())
	}
	if err := checkUnannounced(ctx, d, blocks[:min(len(blocks), checkedBlocks)]); err != nil {
		return err
	}
	return d.Unlisted.Publish(ctx, keys)
}

func tellsNothing(c cid.Cid) bool {
	return unlisted.Common(c.Hash()) || c.Prefix().MhType == multihash.IDENTITY
}

// checkUnannounced finds records of blocks that the node had in the open, and has since removed and added again.
func checkUnannounced(ctx context.Context, d *Daemon, blocks []cid.Cid) error {
	checks, ctx := errgroup.WithContext(ctx)
	checks.SetLimit(checksAtOnce)
	for _, c := range blocks {
		checks.Go(func() error {
			named := false
			err := router.InNetwork(d.Members).FindProviders(ctx, c, 0, func(p peer.AddrInfo) { named = named || p.ID == d.Self })
			if named {
				return fmt.Errorf("this node announced %s before it was anonymous, "+
					"so a visitor could find it as a provider. %s", c, tracedRemedy)
			}
			err = errors.Join(err, ctx.Err())
			if err != nil {
				return fmt.Errorf("cannot tell whether this node has announced %s: %w", c, err)
			}
			return nil
		})
	}
	return checks.Wait()
}
