package announce

import (
	"bytes"
	"context"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/filestore/posinfo"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
)

// blockPrefixes are where a repo's datastore has its blocks.
var blockPrefixes = []datastore.Key{blockstore.BlockPrefix, filestore.FilestorePrefix}

// Delete deletes a key from the datastore. If that is a block's, its announcement will be withdrawn.
// Every removal comes by here, whereas some of Kubo's commands pass its blockstore by.
func (q *Queue) Delete(ctx context.Context, entry datastore.Key) error {
	key, isBlock := blockAt(entry)
	if !isBlock {
		return q.ds.Delete(ctx, entry)
	}
	noted := q.catalogued.Load()
	if noted && entry.Parent() == filestore.FilestorePrefix { // a filestore deletes each block from both places
		has, err := q.ds.Has(ctx, entry)
		noted = has || err != nil
	}
	var keys []multihash.Multihash
	if noted {
		keys = append(keys, key)
	}
	return q.noting(q.removed, keys, func() error {
		q.removals.Add(1)
		return q.ds.Delete(ctx, entry)
	})
}

// noting notes keys before it changes their blocks, so that no crash comes between the two.
func (q *Queue) noting(in *lane, keys []multihash.Multihash, change func() error) error {
	q.changing.RLock()
	defer q.changing.RUnlock()
	unnoted := q.add(in, keys...)
	if err := change(); err != nil || unnoted == nil {
		return err
	}
	// A full disk must not prevent a removal, which may also have made room.
	if err := q.add(in, keys...); err != nil {
		log.Errorw("cannot queue blocks, whose announcements stay as they are until the next reprovide or their end", "err", err)
	}
	return nil
}

// Watch returns a store that queues each new block. It stands in for the unforced calls of
// [Queue.StartProviding], which Kubo's stores make only after they have written.
func (q *Queue) Watch(below blockstore.Blockstore) blockstore.Blockstore {
	q.watching.Store(true)
	return watched{below, q}
}

type watched struct {
	blockstore.Blockstore
	queue *Queue
}

func (w watched) Put(ctx context.Context, block blockformat.Block) error {
	return w.queue.noting(w.queue.blocks, w.missing(ctx, block), func() error { return w.Blockstore.Put(ctx, block) })
}

func (w watched) PutMany(ctx context.Context, blocks []blockformat.Block) error {
	return w.queue.noting(w.queue.blocks, w.missing(ctx, blocks...), func() error { return w.Blockstore.PutMany(ctx, blocks) })
}

func (w watched) missing(ctx context.Context, blocks ...blockformat.Block) (keys []multihash.Multihash) {
	for _, block := range blocks {
		if has, err := w.Has(ctx, block.Cid()); !has || err != nil {
			keys = append(keys, block.Cid().Hash())
		}
	}
	return keys
}

// WatchFilestore is [Queue.Watch] for a filestore, whose other blocks go to a store that is watched itself.
func (q *Queue) WatchFilestore(below blockstore.Blockstore) blockstore.Blockstore {
	return watchedFilestore{below, watched{below, q}}
}

type watchedFilestore struct {
	blockstore.Blockstore
	links watched
}

func (w watchedFilestore) Put(ctx context.Context, block blockformat.Block) error {
	return w.PutMany(ctx, []blockformat.Block{block})
}

func (w watchedFilestore) PutMany(ctx context.Context, blocks []blockformat.Block) error {
	var links, others []blockformat.Block
	for _, block := range blocks {
		if _, linked := block.(*posinfo.FilestoreNode); linked {
			links = append(links, block)
		} else {
			others = append(others, block)
		}
	}
	if err := w.Blockstore.PutMany(ctx, others); err != nil || len(links) == 0 {
		return err
	}
	return w.links.PutMany(ctx, links)
}

func blockAt(entry datastore.Key) (multihash.Multihash, bool) {
	if !slices.Contains(blockPrefixes, entry.Parent()) {
		return nil, false
	}
	key, err := dshelp.DsKeyToMultihash(datastore.NewKey(entry.BaseNamespace()))
	return key, err == nil
}

// awaitChanges returns once those that have been noted are made, with the count of removals.
func (q *Queue) awaitChanges() uint64 {
	q.changing.Lock()
	defer q.changing.Unlock()
	return q.removals.Load()
}

// sift sorts keys, and parts those of the blocks that the node offers from the others.
func (q *Queue) sift(ctx context.Context, keys []multihash.Multihash) (offered, gone []multihash.Multihash, err error) {
	// In order, as the datastore then reads each part of its files once.
	slices.SortFunc(keys, func(a, b multihash.Multihash) int { return bytes.Compare(a, b) })
	for _, key := range keys {
		held, err := q.holds(ctx, key)
		switch {
		case err != nil:
			return nil, nil, err
		case held && !q.hidden(key):
			offered = append(offered, key)
		default:
			gone = append(gone, key)
		}
	}
	return offered, gone, nil
}

func (q *Queue) holds(ctx context.Context, key multihash.Multihash) (bool, error) {
	for _, prefix := range blockPrefixes {
		has, err := q.ds.Has(ctx, prefix.Child(dshelp.MultihashToDsKey(key)))
		if has || err != nil {
			return has, err
		}
	}
	return false, nil
}
