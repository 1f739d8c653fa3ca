package integrity

import (
	"context"
	"errors"
	"testing"

	"github.com/ipfs/boxo/blockstore"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	ipld "github.com/ipfs/go-ipld-format"
)

func TestARottenBlockIsAnErrorUntilItIsPutAgain(t *testing.T) {
	good, other := blockformat.NewBlock([]byte("good")), blockformat.NewBlock([]byte("other"))
	bad, _ := blockformat.NewBlockWithCid([]byte("bad"), good.Cid())
	for name, put := range map[string]func(*Store) error{
		"Put":     func(s *Store) error { return s.Put(t.Context(), good) },
		"PutMany": func(s *Store) error { return s.PutMany(t.Context(), []blockformat.Block{other, good}) },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, data := t.Context(), datastore.NewMapDatastore()
			disk := blockstore.NewBlockstore(data)
			if err := disk.Put(ctx, bad); err != nil {
				t.Fatal(err)
			}
			s, told := New(disk, data, func(context.Context, error) {}), cid.Undef
			hidden := s.Hide(s, func(c cid.Cid) { told = c })

			if _, err := s.Get(ctx, good.Cid()); !errors.Is(err, RotError{good.Cid()}) || ipld.IsNotFound(err) || len(s.Rotten()) != 1 {
				t.Errorf("the store gives %v", err)
			}
			if _, err := hidden.Get(ctx, good.Cid()); !errors.Is(err, RotError{good.Cid()}) || !ipld.IsNotFound(err) || told != good.Cid() {
				t.Errorf("the view gives %v", err)
			}
			asRaw := cid.NewCidV1(cid.Raw, good.Cid().Hash())
			has, _ := hidden.Has(ctx, asRaw)
			if _, err := hidden.GetSize(ctx, asRaw); has || !ipld.IsNotFound(err) {
				t.Errorf("under another CID the view has it: %t, %v", has, err)
			}
			if kept, _ := disk.Has(ctx, good.Cid()); !kept {
				t.Error("the rotten bytes are gone")
			}

			if err := put(s); err != nil || len(s.Rotten()) > 0 {
				t.Errorf("%v, and still rotten: %v", err, s.Rotten())
			}
			if block, err := hidden.Get(ctx, good.Cid()); err != nil || string(block.RawData()) != "good" {
				t.Errorf("afterwards: %v", err)
			}
		})
	}
}
