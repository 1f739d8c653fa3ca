package content

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/go-cid"
)

// A stranger can have the roots listed only so often.
const listEvery = 100 * time.Millisecond

// kept is the blocks under the operator's roots.
type kept struct {
	links merkledag.GetLinks
	list  func(context.Context) ([]cid.Cid, error)

	mu     sync.Mutex // is held across the listing and the walk, which all requests need
	listed time.Time
	roots  []cid.Cid
	under  map[string]bool // by name; nil until something other than a root is asked for
}

func newKept(local blockservice.BlockService, list func(context.Context) ([]cid.Cid, error)) *kept {
	return &kept{links: merkledag.GetLinksDirect(merkledag.NewDAGService(local)), list: list}
}

// name is the same for both versions of a CID. It has the codec, or the bytes of a kept file
// could be read as a folder that leads anywhere.
func name(c cid.Cid) string { return cid.NewCidV1(c.Type(), c.Hash()).KeyString() }

func byName(a, b cid.Cid) int { return strings.Compare(name(a), name(b)) }

func (k *kept) has(ctx context.Context, c cid.Cid) bool {
	ctx = context.WithoutCancel(ctx) // others wait for the same
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.listed) >= listEvery {
		roots, err := k.list(ctx)
		if err != nil {
			return false
		}
		slices.SortFunc(roots, byName)
		if !slices.Equal(roots, k.roots) {
			k.roots, k.under = roots, nil
		}
		k.listed = time.Now()
	}
	if _, found := slices.BinarySearchFunc(k.roots, c, byName); found {
		return true
	}
	if k.under == nil {
		k.under = map[string]bool{}
		visit := func(c cid.Cid) bool {
			seen := k.under[name(c)]
			k.under[name(c)] = true
			return !seen
		}
		for _, root := range k.roots {
			_ = merkledag.Walk(ctx, k.links, root, visit, merkledag.IgnoreErrors()) // a DAG may be there in part
		}
	}
	return k.under[name(c)]
}
