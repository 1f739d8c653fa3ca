package announce

import (
	"context"
	"encoding/hex"
	"errors"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multihash"
)

// In the repos of edbd4f4 and 46913b8, each waiting multihash is a key under this prefix, in hex.
const formerQueue = "/skipstone/v1/announce/queue"

// upgrade moves those into the lane. A crash leaves some in both places, and none in neither.
func (q *Queue) upgrade(ctx context.Context) error {
	var entries []datastore.Key
	for entry, err := range datastore.QueryIter(ctx, q.ds, query.Query{Prefix: formerQueue, KeysOnly: true}) {
		if err != nil {
			return err
		}
		entries = append(entries, datastore.RawKey(entry.Key))
		if len(entries) == pageKeys {
			if err := q.move(ctx, entries); err != nil {
				return err
			}
			entries = nil
		}
	}
	if len(entries) == 0 {
		return nil
	}
	return q.move(ctx, entries)
}

func (q *Queue) move(ctx context.Context, entries []datastore.Key) error {
	batch, err := q.ds.Batch(ctx)
	if err != nil {
		return err
	}
	var keys []multihash.Multihash
	for _, entry := range entries {
		raw, _ := hex.DecodeString(entry.BaseNamespace()) // what is no hex is no multihash either
		if key, err := multihash.Cast(raw); err == nil {
			keys = append(keys, key)
		}
		if err := batch.Delete(ctx, entry); err != nil {
			return err
		}
	}
	if err := errors.Join(q.add(q.blocks, keys...), q.flush()); err != nil {
		return err
	}
	return batch.Commit(ctx)
}
