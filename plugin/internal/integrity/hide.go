package integrity

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
)

// Hide returns a store above s as those should see it who can fetch a block, or say that they
// lack it: without the rotten ones. Found, which may be nil, is told of each that is asked for.
func (s *Store) Hide(above blockstore.Blockstore, found func(cid.Cid)) blockstore.Blockstore {
	return hiding{above, s, found}
}

type hiding struct {
	blockstore.Blockstore
	store *Store
	found func(cid.Cid)
}

// Get also takes a block for rotten whose file has changed since `ipfs add --nocopy`.
func (h hiding) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	block, err := h.Blockstore.Get(ctx, c)
	if errors.As(err, new(*filestore.CorruptReferenceError)) {
		err = fmt.Errorf("%w: %w", h.store.mark(ctx, c), err)
	}
	if !errors.As(err, new(RotError)) {
		return block, err
	}
	if h.found != nil {
		h.found(c)
	}
	return nil, fmt.Errorf("%w: %w", err, ipld.ErrNotFound{Cid: c})
}

// hidden reads a block that is marked again, as it may have been mended from outside.
func (h hiding) hidden(ctx context.Context, c cid.Cid) bool {
	if !h.store.IsRotten(c) {
		return false
	}
	_, err := h.Get(ctx, c)
	return err != nil
}

func (h hiding) Has(ctx context.Context, c cid.Cid) (bool, error) {
	if h.hidden(ctx, c) {
		return false, nil
	}
	return h.Blockstore.Has(ctx, c)
}

func (h hiding) GetSize(ctx context.Context, c cid.Cid) (int, error) {
	if h.hidden(ctx, c) {
		return -1, ipld.ErrNotFound{Cid: c}
	}
	return h.Blockstore.GetSize(ctx, c)
}

// Put passes a filestore by with a good copy, as that skips what it believes it has.
func (h hiding) Put(ctx context.Context, block blockformat.Block) error {
	if h.store.IsRotten(block.Cid()) {
		return h.store.Put(ctx, block)
	}
	return h.Blockstore.Put(ctx, block)
}
