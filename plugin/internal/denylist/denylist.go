// Package denylist applies the lists of Kubo's nopfs plugin where that does not reach. It wraps
// only Kubo's block service, and much of what a node serves comes straight from its store.
package denylist

import (
	"context"
	"slices"

	"github.com/ipfs-shipyard/nopfs"
	nopfsipfs "github.com/ipfs-shipyard/nopfs/ipfs"
	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/boxo/path/resolver"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
)

// A List is a node's denylists, and follows their files. The zero value blocks nothing.
type List struct{ blocker nopfs.Blocker }

// New takes nil if blocking is turned off.
func New(blocker *nopfs.Blocker) List {
	if blocker == nil {
		return List{}
	}
	return List{*blocker}
}

// Check returns an error if a block is denied. Gateways answer that with status 410.
func (l List) Check(c cid.Cid) error {
	if l.Empty() {
		return nil
	}
	// A rule of the form //SHA256 hashes a whole CID, but any codec fetches the block.
	codecs := []uint64{cid.DagProtobuf, cid.Raw}
	if !slices.Contains(codecs, c.Type()) {
		codecs = append(codecs, c.Type())
	}
	for _, codec := range codecs {
		if err := refusal(l.blocker.IsCidBlocked(cid.NewCidV1(codec, c.Hash()))); err != nil {
			return err
		}
	}
	return nil
}

// Empty reports whether there is no list.
func (l List) Empty() bool { return len(l.blocker.Denylists) == 0 }

// CheckPath is [List.Check] for a path.
func (l List) CheckPath(p path.Path) error { return refusal(l.blocker.IsPathBlocked(p)) }

func refusal(status nopfs.StatusResponse) error {
	if err := status.ToError(); err != nil { // a nil pointer would not be a nil error
		return err
	}
	return nil
}

// Resolver refuses denied paths.
func (l List) Resolver(r resolver.Resolver) resolver.Resolver {
	return nopfsipfs.WrapResolver(r, &l.blocker)
}

// Store refuses to read denied blocks.
func (l List) Store(s blockstore.Blockstore) blockstore.Blockstore { return store{s, l} }

type store struct {
	blockstore.Blockstore
	list List
}

func (s store) Get(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if err := s.list.Check(c); err != nil {
		return nil, err
	}
	return s.Blockstore.Get(ctx, c)
}

// Service covers those who take the store out of a service, as sessions and Kubo's gateways
// that do not fetch do.
func (l List) Service(s blockservice.BlockService) blockservice.BlockService {
	return &service{s, l.Store(s.Blockstore())}
}

type service struct {
	blockservice.BlockService
	store blockstore.Blockstore
}

func (s *service) Blockstore() blockstore.Blockstore { return s.store }

// Exchange does not ask for denied blocks.
func (l List) Exchange(x exchange.SessionExchange) exchange.SessionExchange {
	return sessions{x, fetcher{x, l}}
}

type sessions struct {
	exchange.SessionExchange
	plain fetcher
}

func (s sessions) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	return s.plain.GetBlock(ctx, c)
}

func (s sessions) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.plain.GetBlocks(ctx, cids)
}

func (s sessions) NewSession(ctx context.Context) exchange.Fetcher {
	return fetcher{s.SessionExchange.NewSession(ctx), s.plain.list}
}

type fetcher struct {
	from exchange.Fetcher
	list List
}

func (f fetcher) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if err := f.list.Check(c); err != nil {
		return nil, err
	}
	return f.from.GetBlock(ctx, c)
}

func (f fetcher) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	allowed := slices.DeleteFunc(slices.Clone(cids), func(c cid.Cid) bool { return f.list.Check(c) != nil })
	if len(allowed) == 0 {
		none := make(chan blockformat.Block)
		close(none)
		return none, nil
	}
	return f.from.GetBlocks(ctx, allowed)
}
