// Package integrity keeps a node from handing out a block that has rotted on its disk.
//
// A rotten block is an error, and not a missing block: garbage collection would take what
// lies below a missing one. Its bytes stay until true ones replace them.
package integrity

import (
	"context"
	"errors"
	"fmt"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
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
	disk  blockstore.Blockstore
	blame func(context.Context, error)
	// mending keeps a block from being marked by bytes that have just been replaced.
	mending sync.Mutex
	// rotten goes by the multihash, as the store does.
	rotten *lru.Cache[string, cid.Cid]
}

// New returns a store on another, whose blocks are in a datastore. Blame is told of each
// [RotError] too, since some readers drop errors.
func New(below blockstore.Blockstore, data datastore.Batching, blame func(context.Context, error)) *Store {
	rotten, _ := lru.New[string, cid.Cid](maxRotten) // fails only for a size below 1
	return &Store{
		ValidatingBlockstore: &blockstore.ValidatingBlockstore{Blockstore: below},
		disk:                 blockstore.NewBlockstore(data, blockstore.WriteThrough(true)),
		blame:                blame,
		rotten:               rotten,
	}
}

// Rotten returns the blocks that have been found rotten and are not mended, the oldest first.
func (s *Store) Rotten() []cid.Cid { return s.rotten.Values() }

// IsRotten reports whether a block is among those.
func (s *Store) IsRotten(c cid.Cid) bool { return s.rotten.Contains(string(c.Hash())) }

// Get fails with a [RotError] if the block is rotten.
func (s *Store) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	block, err := s.ValidatingBlockstore.Get(ctx, c)
	if errors.Is(err, blockstore.ErrHashMismatch) {
		s.mending.Lock()
		defer s.mending.Unlock()
		block, err = s.ValidatingBlockstore.Get(ctx, c)
	}
	if errors.Is(err, blockstore.ErrHashMismatch) {
		return nil, s.mark(ctx, c)
	}
	if err == nil || ipld.IsNotFound(err) {
		s.forget(c)
	}
	return block, err
}

func (s *Store) mark(ctx context.Context, c cid.Cid) error {
	if known, _ := s.rotten.ContainsOrAdd(string(c.Hash()), c); !known {
		log.Errorw("a block in the repo does not match its hash", "cid", c)
		metrics.BlocksRotten.Set(float64(s.rotten.Len()))
	}
	s.blame(ctx, RotError{c})
	return RotError{c}
}

func (s *Store) forget(c cid.Cid) {
	if s.IsRotten(c) {
		s.rotten.Remove(string(c.Hash()))
		metrics.BlocksRotten.Set(float64(s.rotten.Len()))
	}
}

// Put mends the block if it is rotten.
func (s *Store) Put(ctx context.Context, block blockformat.Block) error {
	if err := s.mend(ctx, block); err != nil {
		return err
	}
	return s.ValidatingBlockstore.Put(ctx, block)
}

// PutMany mends those that are rotten.
func (s *Store) PutMany(ctx context.Context, blocks []blockformat.Block) error {
	if err := s.mend(ctx, blocks...); err != nil {
		return err
	}
	return s.ValidatingBlockstore.PutMany(ctx, blocks)
}

// mend overwrites the rotten copies of blocks. It goes straight to the disk, since a store
// skips what it believes it has, and deleting first would lose the mark if the write failed.
func (s *Store) mend(ctx context.Context, blocks ...blockformat.Block) error {
	for _, block := range blocks {
		if _, err := s.ValidatingBlockstore.Get(ctx, block.Cid()); !errors.Is(err, blockstore.ErrHashMismatch) {
			s.forget(block.Cid())
			continue
		}
		s.mending.Lock()
		err := s.disk.Put(ctx, block)
		s.mending.Unlock()
		if err != nil {
			return err
		}
		_, _ = s.Get(ctx, block.Cid()) // which ends the mark, and has the cache learn the true size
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
