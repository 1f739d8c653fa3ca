package unlisted_test

import (
	"context"
	"slices"
	"testing"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/plugin/internal/unlisted"
)

// A run is one start of a node on a repo.
type run struct {
	blockstore.Blockstore
	t      *testing.T
	set    *unlisted.Set
	listed []multihash.Multihash
}

func start(t *testing.T, repo datastore.Batching, anonymous bool) *run {
	r := &run{t: t, set: rig.Must(unlisted.Open(t.Context(), repo, anonymous))}
	r.Blockstore = r.set.Watch(blockstore.NewBlockstore(repo), func(keys ...multihash.Multihash) error {
		r.listed = append(r.listed, keys...)
		return nil
	})
	return r
}

func block(text string) blocks.Block { return blocks.NewBlock([]byte(text)) }

func (r *run) put(ctx context.Context, texts ...string) {
	for _, text := range texts {
		rig.Check(r.t, r.Put(ctx, block(text)))
	}
}

// expect checks which of the blocks in the repo peers can tell from one that it lacks.
func (r *run) expect(shown, hidden []string) {
	r.t.Helper()
	ctx, public := r.t.Context(), r.set.Hide(r)
	for _, text := range slices.Concat(shown, hidden) {
		c, want := block(text).Cid(), slices.Contains(shown, text)
		_, getErr := public.Get(ctx, c)
		_, sizeErr := public.GetSize(ctx, c)
		rig.Equal(r.t, text+" is shown", [3]bool{rig.Must(public.Has(ctx, c)), getErr == nil, sizeErr == nil}, [3]bool{want, want, want})
		rig.Equal(r.t, text+" is in the repo", rig.Must(r.Has(ctx, c)), true)
	}
	rig.Equal(r.t, "count", rig.Must(r.set.Count(ctx)), len(hidden))
}

func TestWhatCameAnonymouslyStaysHiddenUntilItIsAddedOrDeleted(t *testing.T) {
	ctx, repo := t.Context(), datastore.NewMapDatastore()
	start(t, repo, false).put(ctx, "before")

	r := start(t, repo, true)
	r.put(ctx, "before", "pinned", "added")
	rig.Check(t, r.PutMany(unlisted.Adding(ctx), []blocks.Block{block("deleted")}))

	r = start(t, repo, false)
	r.put(ctx, "after", "pinned")
	r.expect([]string{"before", "after"}, []string{"pinned", "added", "deleted"})

	r.put(unlisted.Adding(ctx), "added", "before")
	rig.Check(t, r.DeleteBlock(ctx, block("deleted").Cid()))
	r.put(ctx, "deleted") // read again, in the open
	start(t, repo, false).expect([]string{"before", "after", "added", "deleted"}, []string{"pinned"})
	if len(r.listed) != 1 || !slices.Equal(r.listed[0], block("added").Cid().Hash()) {
		t.Errorf("listed %v", r.listed)
	}
}

func TestARepoWithoutMarksIsHiddenWholeIfItIsAnonymous(t *testing.T) {
	for _, anonymous := range []bool{true, false} {
		repo := datastore.NewMapDatastore()
		rig.Check(t, blockstore.NewBlockstore(repo).Put(t.Context(), block("old")))
		start(t, repo, anonymous)
		start(t, repo, true)
		rig.Equal(t, "it is hidden", start(t, repo, false).set.Has(block("old").Cid().Hash()), anonymous)
	}
}

func TestAFolderShowsNoUnlistedEntry(t *testing.T) {
	ctx, repo := t.Context(), datastore.NewMapDatastore()
	secret, empty := merkledag.NodeWithData([]byte("secret")), unixfs.EmptyDirNode()
	rig.Check(t, start(t, repo, true).PutMany(ctx, []blocks.Block{secret, empty}))
	r := start(t, repo, false)
	for entry, hidden := range map[*merkledag.ProtoNode]bool{secret: true, empty: false} {
		folder := unixfs.EmptyDirNode()
		rig.Check(t, folder.AddNodeLink("name", entry))
		rig.Check(t, r.Put(ctx, folder))
		rig.Equal(t, "the folder is hidden", r.set.Has(folder.Cid().Hash()), hidden)
	}
}
