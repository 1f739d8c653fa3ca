package unlisted

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/ipld/merkledag"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"
)

type addingKey struct{}

// Adding returns a context whose writes are the operator's own content. Not every write is:
// Kubo also writes a block again when it pins it, or links it into a folder.
func Adding(ctx context.Context) context.Context { return context.WithValue(ctx, addingKey{}, true) }

// Watch returns a store that keeps the set up to date. Listed is told of the blocks that leave
// the set by being added, as the store below takes those for nothing new.
func (s *Set) Watch(below blockstore.Blockstore, listed func(...multihash.Multihash) error) blockstore.Blockstore {
	return watching{below, s, listed}
}

type watching struct {
	blockstore.Blockstore
	set    *Set
	listed func(...multihash.Multihash) error
}

func (w watching) Put(ctx context.Context, block blockformat.Block) error {
	if err := w.note(ctx, block); err != nil {
		return err
	}
	return w.Blockstore.Put(ctx, block)
}

func (w watching) PutMany(ctx context.Context, blocks []blockformat.Block) error {
	if err := w.note(ctx, blocks...); err != nil {
		return err
	}
	return w.Blockstore.PutMany(ctx, blocks)
}

// note comes before the write, so that no crash leaves a block without its mark.
func (w watching) note(ctx context.Context, blocks ...blockformat.Block) error {
	switch {
	case w.set.anonymous:
		return w.markNew(ctx, blocks)
	case !w.set.Used():
		return nil
	case ctx.Value(addingKey{}) != nil:
		return w.listAdded(ctx, blocks)
	}
	return w.markNew(ctx, slices.DeleteFunc(slices.Clone(blocks), func(b blockformat.Block) bool { return !w.linksToUnlisted(b) }))
}

// linksToUnlisted is true of a folder of `ipfs files` that would show such a block's name and CID.
func (w watching) linksToUnlisted(block blockformat.Block) bool {
	node, err := merkledag.DecodeProtobufBlock(block)
	return err == nil && slices.ContainsFunc(node.Links(), func(l *ipld.Link) bool { return w.set.Has(l.Cid.Hash()) })
}

// markNew leaves a block listed that the node had in the open already.
func (w watching) markNew(ctx context.Context, blocks []blockformat.Block) error {
	var keys []multihash.Multihash
	for _, block := range blocks {
		held, err := w.Has(ctx, block.Cid())
		if err != nil {
			return err
		}
		if !held {
			keys = append(keys, block.Cid().Hash())
		}
	}
	return w.set.mark(ctx, keys, "")
}

func (w watching) listAdded(ctx context.Context, blocks []blockformat.Block) error {
	var keys []multihash.Multihash
	for _, block := range blocks {
		mark, err := w.set.data.Get(ctx, markOf(block.Cid().Hash()))
		switch {
		case errors.Is(err, datastore.ErrNotFound):
		case err != nil:
			return err
		case string(mark) == published:
			return fmt.Errorf("%s is part of a site that this node has published anonymously, "+
				"and adding it now would show its visitors who that was: "+
				"make the node anonymous again; "+
				"or, if they may know, first remove the site with `ipfs pin rm` and `ipfs repo gc`", block.Cid())
		default:
			keys = append(keys, block.Cid().Hash())
		}
	}
	for _, key := range keys {
		if err := w.set.unmark(ctx, key); err != nil {
			return err
		}
	}
	if len(keys) == 0 {
		return nil
	}
	return w.listed(keys...)
}

// DeleteBlock takes the mark too, which would still tell whoever reads the repo of the block.
func (w watching) DeleteBlock(ctx context.Context, c cid.Cid) error {
	if err := w.Blockstore.DeleteBlock(ctx, c); err != nil || !w.set.Has(c.Hash()) {
		return err
	}
	return w.set.unmark(ctx, c.Hash())
}

// Hide returns a store as peers should see it: without the unlisted blocks.
func (s *Set) Hide(store blockstore.Blockstore) blockstore.Blockstore { return hiding{store, s} }

type hiding struct {
	blockstore.Blockstore
	set *Set
}

func (h hiding) Has(ctx context.Context, c cid.Cid) (bool, error) {
	if h.set.Has(c.Hash()) {
		return false, nil
	}
	return h.Blockstore.Has(ctx, c)
}

func (h hiding) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if h.set.Has(c.Hash()) {
		return nil, ipld.ErrNotFound{Cid: c}
	}
	return h.Blockstore.Get(ctx, c)
}

func (h hiding) GetSize(ctx context.Context, c cid.Cid) (int, error) {
	if h.set.Has(c.Hash()) {
		return -1, ipld.ErrNotFound{Cid: c}
	}
	return h.Blockstore.GetSize(ctx, c)
}
