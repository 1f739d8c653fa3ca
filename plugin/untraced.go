package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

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
func (m *member) keepUntraced(ctx context.Context, local ipld.NodeGetter, root cid.Cid) error {
	blocks, err := blocksOf(ctx, local, root)
	if err != nil {
		return err
	}
	var keys []multihash.Multihash
	for _, c := range blocks {
		if !m.router.unlisted.Has(c.Hash()) {
			return fmt.Errorf("this node had %s before it was anonymous, so a visitor could know it as a provider. %s", c, tracedRemedy)
		}
		keys = append(keys, c.Hash())
	}
	if err := m.checkUnannounced(ctx, blocks[:min(len(blocks), checkedBlocks)]); err != nil {
		return err
	}
	return m.router.unlisted.Publish(ctx, keys)
}

// checkUnannounced finds records of blocks that the node had in the open, and has since removed and added again.
func (m *member) checkUnannounced(ctx context.Context, blocks []cid.Cid) error {
	checks, ctx := errgroup.WithContext(ctx)
	checks.SetLimit(checksAtOnce)
	for _, c := range blocks {
		checks.Go(func() error {
			named := false
			err := inNetwork{m.router}.findProviders(ctx, c, 0, func(p peer.AddrInfo) { named = named || p.ID == m.router.args.Host.ID() })
			if named {
				return fmt.Errorf("this node announced %s before it was anonymous, so a visitor could find it as a provider. %s", c, tracedRemedy)
			}
			if err = errors.Join(err, ctx.Err()); err != nil {
				return fmt.Errorf("cannot tell whether this node has announced %s: %w", c, err)
			}
			return nil
		})
	}
	return checks.Wait()
}

// blocksOf returns those of a DAG that could tell anything. It goes breadth first, so that the
// first are of many files and not all of one.
func blocksOf(ctx context.Context, local ipld.NodeGetter, root cid.Cid) ([]cid.Cid, error) {
	blocks, met := []cid.Cid{root}, cid.NewSet()
	for i := 0; i < len(blocks); i++ {
		node, err := local.Get(ctx, blocks[i])
		if err != nil {
			return nil, err
		}
		for _, link := range node.Links() {
			if met.Visit(link.Cid) {
				blocks = append(blocks, link.Cid)
			}
		}
	}
	return slices.DeleteFunc(blocks, func(c cid.Cid) bool { return unlisted.Common(c.Hash()) || c.Prefix().MhType == multihash.IDENTITY }), nil
}
