package reads

import (
	"fmt"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/boxo/verifcid"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

const (
	// maxParent is the largest block whose links are followed. Decoded, they take many times
	// its size. Kubo shards a folder at a quarter of this.
	maxParent = 1 << 20
	// linksTag begins a dag-pb block that has links, which spares decoding the leaves.
	linksTag = 0x12
	// listedWeight is the most that the first block of a folder's entry is expected to weigh.
	listedWeight = 256 << 10
)

type link struct {
	cid cid.Cid
	// weight is what its parent claims that there is to read below it.
	weight int64
	// shard says that it leads to more of its parent's folder.
	shard bool
}

// linksOf returns those links of a block that a reader with the scope would follow.
func linksOf(block blockformat.Block, scope Scope) (links []link) {
	raw := block.RawData()
	if block.Cid().Type() != cid.DagProtobuf || len(raw) == 0 || len(raw) > maxParent || raw[0] != linksTag {
		return nil
	}
	node, err := merkledag.DecodeProtobuf(raw)
	if err != nil {
		return nil // the reader will say why
	}
	shardName := -1 // the length of the name of a link to a shard, which is only its index
	if fs, err := unixfs.FSNodeFromBytes(node.Data()); err == nil && fs.Type() == unixfs.THAMTShard {
		shardName = len(fmt.Sprintf("%X", fs.Fanout()-1))
	}
	heaviest := uint64(maxWindow)
	if scope == Listing {
		heaviest = listedWeight
	}
	for _, l := range node.Links() {
		if verifcid.ValidateCid(verifcid.DefaultAllowlist, l.Cid) == nil && (scope != Listing || l.Cid.Type() == cid.DagProtobuf) {
			links = append(links, link{l.Cid, max(minWeight, int64(min(l.Size, heaviest))), len(l.Name) == shardName})
		}
	}
	return links
}

func weightOf(block blockformat.Block) int64 { return max(minWeight, int64(len(block.RawData()))) }
