package reads

import (
	"context"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
)

// claiming adds a folder that says of each entry that it has one byte.
func (g *giver) claiming(entries ...cid.Cid) ipld.Node {
	folder, links := unixfs.EmptyDirNode(), make([]*ipld.Link, len(entries))
	for i, c := range entries {
		links[i] = &ipld.Link{Name: nameOf(i), Cid: c, Size: 1}
	}
	check(folder.SetLinks(links))
	return g.add(folder)
}

func several(n int, each func(i int) cid.Cid) (cids []cid.Cid) {
	for i := range n {
		cids = append(cids, each(i))
	}
	return cids
}

// lying has 80 MiB behind a root that claims 80 bytes.
func lying(g *giver) ipld.Node {
	noise := make([]byte, 1<<20+80)
	must(g.noise.Read(noise))
	return g.claiming(several(80, func(i int) cid.Cid { return g.add(merkledag.NewRawNode(noise[i:][:1<<20])).Cid() })...)
}

func heap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // for what pools keep
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// stall reads a root and its first link, and then nothing until the test ends.
func (k *taker) stall(ctx context.Context, root ipld.Node) {
	dag := k.session(ctx, Whole)
	must(must(dag.Get(ctx, root.Cid())).Links()[0].GetNode(ctx, dag))
}

func TestHostileDAGsTakeBoundedMemory(t *testing.T) {
	for name, dag := range map[string]func(*giver) ipld.Node{
		"lying sizes": lying,
		"wide": func(g *giver) ipld.Node {
			return g.claiming(append([]cid.Cid{g.small().Cid()}, several(11, func(i int) cid.Cid {
				return g.claiming(several(15_000, func(j int) cid.Cid { return merkledag.NewRawNode([]byte(strconv.Itoa(i<<16 + j))).Cid() })...).Cid()
			})...)...)
		},
		"deep": func(g *giver) ipld.Node {
			node := g.small()
			for range 2000 {
				node = g.claiming(node.Cid())
			}
			return g.claiming(g.small().Cid(), node.Cid())
		},
		"diamonds": func(g *giver) ipld.Node {
			level := several(8, func(int) cid.Cid { return g.small().Cid() })
			for range 200 {
				below := level
				level = several(8, func(i int) cid.Cid { return g.claiming(append(below[i:8:8], below[:i]...)...).Cid() })
			}
			return g.claiming(level...)
		},
	} {
		inVirtualTime(t, name, func(t *testing.T, g *giver) {
			root, k := dag(g), newTaker(g)
			ctx, end := context.WithCancel(t.Context())
			before := heap()
			k.stall(ctx, root)
			wanted := g.wanted()
			used := heap() - before
			if t.Logf("%d blocks, %d kB", wanted, used>>10); wanted < 10 || wanted > 2*wantsPerWalk || used > memoryPerWalk+2<<20 {
				t.Error("that is too much, or nothing has been fetched ahead")
			}
			end()
			k.requireIdle(t)
		})
	}
}

func TestAllReadersShareOneBound(t *testing.T) {
	inVirtualTime(t, "memory", func(t *testing.T, g *giver) {
		root, k := lying(g), newTaker(g)
		before := heap()
		for range 10 {
			k.stall(t.Context(), root)
			check(k.store.DeleteBlock(t.Context(), root.Links()[0].Cid))
			time.Sleep(time.Second)
		}
		if used := heap() - before; used < memoryInAll*3/4 || used > memoryInAll+4<<20 {
			t.Errorf("they have %d MiB", used>>20)
		}
	})
	inVirtualTime(t, "wants", func(t *testing.T, g *giver) {
		const readers = 20
		root, k := flat(g), newTaker(g)
		var stalls sync.WaitGroup
		for range readers {
			stalls.Go(func() { k.stall(t.Context(), root) })
		}
		stalls.Wait()
		if g.wanted(); g.mostWaiting < wantsInAll || g.mostWaiting > wantsInAll+readers {
			t.Errorf("%d blocks were wanted at once", g.mostWaiting)
		}
	})
}
