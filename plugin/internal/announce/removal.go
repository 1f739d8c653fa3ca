package announce

import (
	"context"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/boxo/filestore"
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
	q.removing.RLock()
	defer q.removing.RUnlock()
	q.removals.Add(1)
	// A filestore deletes each block from both places.
	if has, err := q.ds.Has(ctx, entry); !q.catalogued.Load() || err == nil && !has {
		return q.ds.Delete(ctx, entry)
	}
	// The note comes first, so that no crash leaves a block gone and announced.
	unnoted := q.add(q.removed, key)
	if err := q.ds.Delete(ctx, entry); err != nil {
		return err
	}
	if unnoted != nil { // a full disk may have room now
		if err := q.add(q.removed, key); err != nil {
			log.Errorw("a removed block stays announced until its lifetime ends", "err", err)
		}
	}
	return nil
}

func blockAt(entry datastore.Key) (multihash.Multihash, bool) {
	if !slices.Contains(blockPrefixes, entry.Parent()) {
		return nil, false
	}
	key, err := dshelp.DsKeyToMultihash(datastore.NewKey(entry.BaseNamespace()))
	return key, err == nil
}

// awaitRemovals returns how many removals have begun, once they have all ended.
func (q *Queue) awaitRemovals() uint64 {
	q.removing.Lock()
	defer q.removing.Unlock()
	return q.removals.Load()
}

// sift parts the keys of the blocks that the node offers from the others.
func (q *Queue) sift(ctx context.Context, keys []multihash.Multihash) (offered, gone []multihash.Multihash, err error) {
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
