package plugin

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"
)

// A visitor can work out the CIDs of a site, and look up who provides them. This file keeps a
// hidden publisher from being among those, before it publishes and afterwards.

const (
	// So many blocks from the top of a DAG are looked up before it is published, a few at once.
	checkedBlocks = 64
	checksAtOnce  = 8
	// Blocks up to this size, such as the empty folder, are in every repo.
	trivialSize = 8
)

var errTraceable = errors.New("this node is not anonymous, so a visitor could find it as a provider of the content. " +
	"To stay hidden, run `ipfs config " + settingsPath + ".Anonymous true` and restart the daemon before you add the content. " +
	"If visitors may know who publishes it, give --reveal")

// checkUnannounced fails if the network still has records from before the node was anonymous.
func (m *member) checkUnannounced(ctx context.Context, local ipld.NodeGetter, root cid.Cid) error {
	blocks, err := topBlocks(ctx, local, root)
	if err != nil {
		return err
	}
	checks, ctx := errgroup.WithContext(ctx)
	checks.SetLimit(checksAtOnce)
	for _, c := range blocks {
		checks.Go(func() error {
			named := false
			err := inNetwork{m.router}.findProviders(ctx, c, 0, func(p peer.AddrInfo) { named = named || p.ID == m.router.args.Host.ID() })
			if named {
				return fmt.Errorf("this node announced %s before it was anonymous, so a visitor could find it as a provider. "+
					"Publish from another node, or give --reveal if visitors may know who publishes it. "+
					"The record expires within %v, but the members who hold it have seen it", c, m.router.settings.recordLifetime)
			}
			if err = errors.Join(err, ctx.Err()); err != nil {
				return fmt.Errorf("cannot tell whether this node has announced %s: %w", c, err)
			}
			return nil
		})
	}
	return checks.Wait()
}

// topBlocks goes breadth first, so that it meets many files and not all of one.
func topBlocks(ctx context.Context, local ipld.NodeGetter, root cid.Cid) (blocks []cid.Cid, err error) {
	met := []cid.Cid{root}
	for i := 0; i < len(met); i++ {
		node, err := local.Get(ctx, met[i])
		if err != nil {
			return nil, err
		}
		if telling(node, root) {
			blocks = append(blocks, met[i])
		}
		for _, link := range node.Links() {
			if len(met) < checkedBlocks && !slices.Contains(met, link.Cid) {
				met = append(met, link.Cid)
			}
		}
	}
	return blocks, nil
}

// unlistDAG keeps all of a DAG from being announced or served, should the node cease to be
// anonymous. What was added anonymously is unlisted already.
func (r *router) unlistDAG(ctx context.Context, local ipld.NodeGetter, root cid.Cid) error {
	var keys []multihash.Multihash
	links := func(ctx context.Context, c cid.Cid) ([]*ipld.Link, error) {
		node, err := local.Get(ctx, c)
		if err != nil {
			return nil, err
		}
		if telling(node, root) && !r.unlisted.Has(c.Hash()) {
			keys = append(keys, c.Hash())
		}
		return node.Links(), nil
	}
	if err := merkledag.Walk(ctx, links, root, cid.NewSet().Visit); err != nil {
		return err
	}
	return r.unlisted.Mark(ctx, keys)
}

// telling reports whether having a block of a DAG would point to its publisher.
func telling(node ipld.Node, root cid.Cid) bool {
	return node.Cid() == root || len(node.RawData()) > trivialSize
}
