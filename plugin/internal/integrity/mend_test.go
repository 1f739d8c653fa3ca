package integrity

import (
	"context"
	"errors"
	"testing"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	ipld "github.com/ipfs/go-ipld-format"
)

// A disk has something happen once, after a block has been read, and may be full.
type disk struct {
	datastore.Batching
	afterGet func()
	full     bool
}

func (d *disk) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	data, err := d.Batching.Get(ctx, key)
	if do := d.afterGet; do != nil {
		d.afterGet = nil
		do()
	}
	return data, err
}

func (d *disk) Put(ctx context.Context, key datastore.Key, data []byte) error {
	if d.full {
		return errors.New("no space left")
	}
	return d.Batching.Put(ctx, key, data)
}

func withRot(t *testing.T) (*Store, *disk, blockformat.Block) {
	good := blockformat.NewBlock([]byte("good"))
	bad, _ := blockformat.NewBlockWithCid([]byte("bad"), good.Cid())
	d := &disk{Batching: datastore.NewMapDatastore()}
	below := blockstore.NewBlockstore(d)
	if err := below.Put(t.Context(), bad); err != nil {
		t.Fatal(err)
	}
	s := New(below, d, func(context.Context, error) {})
	_, _ = s.Get(t.Context(), good.Cid())
	return s, d, good
}

func TestAReadDuringTheMendLeavesTheBlockSound(t *testing.T) {
	s, d, good := withRot(t)
	d.afterGet = func() { _ = s.Put(t.Context(), good) }
	_, _ = s.Get(t.Context(), good.Cid())
	if len(s.Rotten()) > 0 {
		t.Error("the good block is marked as rotten")
	}
}

func TestAMendThatFailsLeavesTheBlockRotten(t *testing.T) {
	s, d, good := withRot(t)
	d.full = true
	_ = s.Put(t.Context(), good)
	if _, err := s.Get(t.Context(), good.Cid()); ipld.IsNotFound(err) {
		t.Errorf("garbage collection would see: %v; rotten: %v", err, s.Rotten())
	}
}
