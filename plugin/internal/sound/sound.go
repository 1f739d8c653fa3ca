// Package sound keeps a node from handing out a block that has rotted on its disk.
//
// A rotten block is an error, and not a missing block: garbage collection would take what
// lies below a missing one. Its bytes stay until true ones replace them.
package sound

import (
	"context"
	"errors"
	"fmt"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
)

var log = logging.Logger("skipstone/sound")

// maxRotten is how many rotten blocks are remembered. Another is found again when it is read.
const maxRotten = 4096

// A RotError names a block whose bytes in the repo do not match its hash.
type RotError struct{ Cid cid.Cid }

func (e RotError) Error() string {
	return fmt.Sprintf("block %s is rotten: its bytes in the repo do not match its hash", e.Cid)
}

// A Store checks each block that is read. It is safe for concurrent use.
type Store struct {
	*blockstore.ValidatingBlockstore
	// rotten goes by the multihash, as the store does.
	rotten *lru.Cache[string, cid.Cid]
}

// New returns a store on another.
func New(below blockstore.Blockstore) *Store {
	rotten, _ := lru.New[string, cid.Cid](maxRotten) // fails only for a size below 1
	return &Store{&blockstore.ValidatingBlockstore{Blockstore: below}, rotten}
}

// Rotten returns the blocks that have been found rotten and are not mended, the oldest first.
func (s *Store) Rotten() []cid.Cid { return s.rotten.Values() }

// IsRotten reports whether a block is among those.
func (s *Store) IsRotten(c cid.Cid) bool { return s.rotten.Contains(string(c.Hash())) }

// Get fails with a [RotError] if the block is rotten.
func (s *Store) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	block, err := s.ValidatingBlockstore.Get(ctx, c)
	if errors.Is(err, blockstore.ErrHashMismatch) {
		if known, _ := s.rotten.ContainsOrAdd(string(c.Hash()), c); !known {
			log.Errorw("a block in the repo does not match its hash", "cid", c)
			metrics.BlocksRotten.Set(float64(s.rotten.Len()))
		}
		return nil, RotError{c}
	}
	if err == nil || ipld.IsNotFound(err) {
		s.forget(c)
	}
	return block, err
}

func (s *Store) forget(c cid.Cid) {
	if s.IsRotten(c) {
		s.rotten.Remove(string(c.Hash()))
		metrics.BlocksRotten.Set(float64(s.rotten.Len()))
	}
}

// Put mends the block if it is rotten.
func (s *Store) Put(ctx context.Context, block blockformat.Block) error {
	if err := s.clear(ctx, block); err != nil {
		return err
	}
	return s.ValidatingBlockstore.Put(ctx, block)
}

// PutMany mends those that are rotten.
func (s *Store) PutMany(ctx context.Context, blocks []blockformat.Block) error {
	if err := s.clear(ctx, blocks...); err != nil {
		return err
	}
	return s.ValidatingBlockstore.PutMany(ctx, blocks)
}

// clear deletes the rotten copies of blocks, since a store skips what it believes it has.
func (s *Store) clear(ctx context.Context, blocks ...blockformat.Block) error {
	for _, block := range blocks {
		if !s.IsRotten(block.Cid()) {
			continue
		}
		if err := s.DeleteBlock(ctx, block.Cid()); err != nil {
			return err
		}
	}
	return nil
}

// DeleteBlock also ends the block's count as rotten.
func (s *Store) DeleteBlock(ctx context.Context, c cid.Cid) error {
	if err := s.ValidatingBlockstore.DeleteBlock(ctx, c); err != nil {
		return err
	}
	s.forget(c)
	return nil
}

// Hide returns a store above s as those should see it who can fetch a block, or say that they
// lack it: without the rotten ones. Found, which may be nil, is told of each that is read.
func (s *Store) Hide(above blockstore.Blockstore, found func(cid.Cid)) blockstore.Blockstore {
	return hiding{above, s, found}
}

type hiding struct {
	blockstore.Blockstore
	sound *Store
	found func(cid.Cid)
}

func (h hiding) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	block, err := h.Blockstore.Get(ctx, c)
	if !errors.As(err, new(RotError)) {
		return block, err
	}
	if h.found != nil {
		h.found(c)
	}
	return nil, fmt.Errorf("%w: %w", err, ipld.ErrNotFound{Cid: c})
}

func (h hiding) Has(ctx context.Context, c cid.Cid) (bool, error) {
	if h.sound.IsRotten(c) {
		return false, nil
	}
	return h.Blockstore.Has(ctx, c)
}

func (h hiding) GetSize(ctx context.Context, c cid.Cid) (int, error) {
	if h.sound.IsRotten(c) {
		return -1, ipld.ErrNotFound{Cid: c}
	}
	return h.Blockstore.GetSize(ctx, c)
}
