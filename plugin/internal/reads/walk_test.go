package reads

import (
	"context"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/files"
	ipld "github.com/ipfs/go-ipld-format"
)

func flat(g *giver) ipld.Node    { return g.folder(300, g.small) }
func sharded(g *giver) ipld.Node { return g.sharded(600, g.small) }
func long(g *giver) ipld.Node    { return g.file(1000, 1<<10, 1024) }
func tall(g *giver) ipld.Node    { return g.file(2000, 1<<10, 44) }

func nested(g *giver) ipld.Node {
	return g.folder(8, func() ipld.Node { return g.folder(20, func() ipld.Node { return g.file(3, 100, 174) }) })
}

func ofFiles(folder func(*giver, int, func() ipld.Node) ipld.Node) func(*giver) ipld.Node {
	return func(g *giver) ipld.Node { return folder(g, 400, func() ipld.Node { return g.file(3, 100, 174) }) }
}

func TestWalksTakeFewRoundTripsAndNoOtherBlocks(t *testing.T) {
	for _, c := range []struct {
		name    string
		dag     func(*giver) ipld.Node
		read    reading
		quicker int
	}{
		{"get of a folder", flat, get, 50},
		{"get of a sharded folder", sharded, get, 30},
		{"get of nested folders", nested, get, 20},
		{"get of a file", long, get, 8},
		{"get of a file of three levels", tall, get, 8},
		{"ls", ofFiles((*giver).folder), ls, 50},
		{"ls of a sharded folder", ofFiles((*giver).sharded), ls, 10},
		{"a gateway's file", long, browse(http.MethodGet, ""), 5},
		{"a gateway's file of three levels", tall, browse(http.MethodGet, ""), 5},
		{"a gateway's TAR", nested, browse(http.MethodGet, "?format=tar"), 8},
		{"a gateway's TAR of a sharded folder", sharded, browse(http.MethodGet, "?format=tar"), 15},
		{"a gateway's CAR", nested, browse(http.MethodGet, "?format=car"), 15},
	} {
		inVirtualTime(t, c.name, func(t *testing.T, g *giver) {
			if stock, ours := compare(t, g, c.dag(g), c.read); ours.roundTrips*c.quicker > stock.roundTrips || ours.blocks != stock.blocks {
				t.Errorf("want a %dth of the round trips, and the same blocks", c.quicker)
			}
		})
	}
}

func TestAPartPullsLittleMore(t *testing.T) {
	ofLongFiles := func(g *giver) ipld.Node { return g.folder(10, func() ipld.Node { return g.file(100, 100, 174) }) }
	for _, c := range []struct {
		name  string
		dag   func(*giver) ipld.Node
		read  reading
		times int
	}{
		{"one byte", long, catPart(500<<10, 1), 1},
		{"one byte of three levels", tall, catPart(900<<10, 1), 1},
		{"50 blocks", long, catPart(500<<10, 50<<10), 2},
		{"50 blocks of three levels", tall, catPart(500<<10, 50<<10), 2},
		{"a short range", long, browse(http.MethodGet, "", "Range", "bytes=0-99"), 1},
		{"a range of 50 blocks", tall, browse(http.MethodGet, "", "Range", "bytes=512000-563199"), 2},
		{"HEAD", long, browse(http.MethodHead, ""), 1},
		{"a raw block", flat, browse(http.MethodGet, "?format=raw"), 1},
		{"a path", ofLongFiles, browse(http.MethodGet, "/"+nameOf(3)), 1},
		{"a path through a sharded folder", sharded, browse(http.MethodGet, "/"+nameOf(3)), 1},
		{"a CAR of a path", ofLongFiles, browse(http.MethodGet, "/"+nameOf(3)+"?format=car"), 1},
		{"a sharded folder's page", sharded, browse(http.MethodGet, "/"), 1},
		{"one block", flat, func(ctx context.Context, k *taker, root ipld.Node) string {
			return must(k.dag.Get(ctx, root.Cid())).String()
		}, 1},
	} {
		inVirtualTime(t, c.name, func(t *testing.T, g *giver) {
			if stock, ours := compare(t, g, c.dag(g), c.read); ours.blocks > stock.blocks*c.times || ours.roundTrips > stock.roundTrips {
				t.Errorf("want at most %d times the blocks, and no more round trips", c.times)
			}
		})
	}
}

func TestWhatIsAtHomeIsNotFetched(t *testing.T) {
	inVirtualTime(t, "a third", func(t *testing.T, g *giver) {
		root := flat(g)
		stock, ours := compare(t, g, root, func(ctx context.Context, k *taker, root ipld.Node) string {
			check(k.store.Put(ctx, root))
			for i := 0; i < 300; i += 3 {
				check(k.store.Put(ctx, must(root.Links()[i].GetNode(ctx, g.dag))))
			}
			return get(ctx, k, root)
		})
		if ours.blocks != 200 || ours.roundTrips*30 > stock.roundTrips {
			t.Error("want the other 200 blocks, in a 30th of the round trips")
		}
	})
	inVirtualTime(t, "what a CAR has had before", func(t *testing.T, g *giver) {
		common := g.small()
		root := g.folder(400, func() ipld.Node {
			entries := []ipld.Node{common, g.small(), g.small()}
			common = entries[1]
			return g.folder(3, func() (next ipld.Node) {
				next, entries = entries[0], entries[1:]
				return next
			})
		})
		if stock, ours := compare(t, g, root, browse(http.MethodGet, "?format=car")); ours.roundTrips*15 > stock.roundTrips {
			t.Error("want a 15th of the round trips")
		}
	})
}

func TestItStopsWhenTheReaderDoes(t *testing.T) {
	inVirtualTime(t, "it pauses", func(t *testing.T, g *giver) {
		k, root := newTaker(g), long(g)
		ctx, end := context.WithCancel(t.Context())
		defer end()
		file := files.ToFile(k.open(ctx, Whole, root))
		must(io.CopyN(io.Discard, file, 20<<10))
		paused := g.wanted()
		if paused < firstWindow/minWeight || paused > 150 {
			t.Errorf("a reader of 20 blocks has had %d of 1,000 asked for", paused)
		}
		if must(k.store.Has(ctx, root.Links()[50].Cid)) {
			t.Error("a block that has not been read is stored")
		}
		end()
		k.requireIdle(t)
	})
	inVirtualTime(t, "it ends", func(t *testing.T, g *giver) {
		g.perBlock = time.Hour
		k, root := newTaker(g), flat(g)
		ctx, end := context.WithCancel(t.Context())
		go files.ToDir(k.open(ctx, Whole, root)).Entries().Next()
		if waiting := g.onTheirWay(); waiting != firstWindow/minWeight {
			t.Errorf("%d blocks are on their way", waiting)
		}
		if end(); g.onTheirWay() != 0 || g.wanted() != 1+firstWindow/minWeight {
			t.Error("it has gone on")
		}
		k.requireIdle(t)
	})
}

func TestAMissingBlockFailsOnlyItsReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGiver()
		root, read := flat(g), 0
		check(g.dag.Remove(t.Context(), root.Links()[100].Cid))
		entries := files.ToDir(newTaker(g).open(t.Context(), Whole, root)).Entries()
		for entries.Next() {
			read++
		}
		if read != 100 || !ipld.IsNotFound(entries.Err()) {
			t.Errorf("after %d files: %v", read, entries.Err())
		}
	})
}

func TestASlowLinkKeepsTheWindowNarrow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGiver()
		g.perBlock = 100 * time.Millisecond
		file, longest := files.ToFile(newTaker(g).open(t.Context(), Whole, long(g))), time.Duration(0)
		for range 1000 {
			began := time.Now()
			must(io.CopyN(io.Discard, file, 1<<10))
			longest = max(longest, time.Since(began))
		}
		if longest > 8*time.Second { // the first window takes 6.4 s, and the widest 25.6 s
			t.Errorf("the reader has waited %v for a block", longest)
		}
	})
}
