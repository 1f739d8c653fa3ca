package reads

import (
	"context"
	"testing"

	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
)

// Each level that lands pushes the blocks of those above it out of the window, which then fills again.
func TestACombIsFetchedOnlySoFarAhead(t *testing.T) {
	inVirtualTime(t, "a reader that has stopped", func(t *testing.T, g *giver) {
		node := g.small()
		for range 64 {
			node = g.claiming(append([]cid.Cid{node.Cid()}, several(63, func(int) cid.Cid { return g.small().Cid() })...)...)
		}
		ctx, end := context.WithCancel(t.Context())
		defer end()
		newTaker(g).stall(ctx, node)
		if wanted := g.wanted(); wanted > 2+maxUnread {
			t.Errorf("a reader of 2 blocks has had %d asked for", wanted)
		}
	})
}

func TestARangeOfLargeBlocksPullsFewSmallOnes(t *testing.T) {
	inVirtualTime(t, "cat", func(t *testing.T, g *giver) {
		root, fs := unixfs.EmptyFileNode(), unixfs.NewFSNode(unixfs.TFile)
		for i := range 400 {
			size := int64(100)
			if i < 12 {
				size = 1 << 20
			}
			check(root.AddNodeLink("", g.file(1, size, 174)))
			fs.AddBlockSize(uint64(size))
		}
		root.SetData(must(fs.GetBytes()))
		if stock, ours := compare(t, g, g.add(root), catPart(0, 12<<20)); ours.blocks > 2*stock.blocks {
			t.Error("want at most twice the blocks")
		}
	})
}
