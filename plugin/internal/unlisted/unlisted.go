// Package unlisted remembers which blocks came into a repo while its node was anonymous.
// Announcing or serving one later would show what the node had read or published in secret.
//
// A block stays unlisted until it is deleted, or the operator adds it in the open.
package unlisted

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multihash"
)

// Each unlisted multihash is a key under this prefix, in hex. Its value is empty, or [published].
const prefix = "/skipstone/v1/unlisted/blocks"

// published marks a block of a hidden site, whose CID visitors know.
const published = "published"

// common are the blocks of an empty folder and of empty files. They are in many DAGs, and tell nothing.
var common = []string{
	"QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn",
	"QmbFMke1KXqnYyBBWxB74N4c5SBnJMVAiMNRcGu6x1AwQH",
	"QmdfTbBqBPQ7VNxZEYEj14VmRuZBkqFbiwReogJgS1zR1n",
}

// Common reports whether a block is one that is never unlisted.
func Common(key multihash.Multihash) bool { return slices.Contains(common, key.B58String()) }

// keptKey is there once every block that needs a mark has one.
var keptKey = datastore.RawKey("/skipstone/v1/unlisted/kept")

// ErrUnlisted is why such a block is not announced.
var ErrUnlisted = errors.New("it was stored while this node was anonymous, and announcing it would show that; " +
	"to offer it all the same, add it again, or run `ipfs dag export CID | ipfs dag import`")

// A Set is the unlisted blocks of one repo. It is safe for concurrent use.
type Set struct {
	data      datastore.Batching
	anonymous bool
	// used spares the lookups on a node that has never been anonymous.
	used atomic.Bool
}

// Open returns the set in a repo's datastore. Anonymous says what the node is now.
func Open(ctx context.Context, data datastore.Batching, anonymous bool) (*Set, error) {
	s := &Set{data: data, anonymous: anonymous}
	if err := s.begin(ctx); err != nil {
		return nil, fmt.Errorf("cannot note which blocks were stored anonymously: %w", err)
	}
	for _, err := range datastore.QueryIter(ctx, data, query.Query{Prefix: prefix, KeysOnly: true, Limit: 1}) {
		if err != nil {
			return nil, err
		}
		s.used.Store(true)
	}
	return s, nil
}

// begin marks all that an anonymous node's repo held before marks were kept.
func (s *Set) begin(ctx context.Context) error {
	kept, err := s.data.Has(ctx, keptKey)
	if err != nil || kept {
		return err
	}
	if s.anonymous {
		err := errors.Join(
			s.markAll(ctx, blockstore.NewBlockstore(s.data).AllKeysChan),
			s.markAll(ctx, filestore.NewFileManager(s.data, "").AllKeysChan))
		if err != nil {
			return err
		}
	}
	return errors.Join(s.data.Put(ctx, keptKey, nil), s.data.Sync(ctx, keptKey))
}

func (s *Set) markAll(ctx context.Context, list func(context.Context) (<-chan cid.Cid, error)) error {
	const batchSize = 4096
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	held, err := list(ctx)
	if err != nil {
		return err
	}
	var keys []multihash.Multihash
	for c := range held {
		keys = append(keys, c.Hash())
		if len(keys) == batchSize {
			if err := s.mark(ctx, keys, ""); err != nil {
				return err
			}
			keys = nil
		}
	}
	return errors.Join(ctx.Err(), s.mark(ctx, keys, ""))
}

func markOf(key multihash.Multihash) datastore.Key {
	return datastore.RawKey(prefix + "/" + hex.EncodeToString(key))
}

// Used reports whether the set may have any block.
func (s *Set) Used() bool { return s.used.Load() }

// Has reports whether a block is unlisted. If the datastore cannot tell, it is.
func (s *Set) Has(key multihash.Multihash) bool {
	if !s.Used() {
		return false
	}
	has, err := s.data.Has(context.Background(), markOf(key))
	return has || err != nil
}

// Count returns how many blocks are unlisted.
func (s *Set) Count(ctx context.Context) (n int, err error) {
	for _, err := range datastore.QueryIter(ctx, s.data, query.Query{Prefix: prefix, KeysOnly: true}) {
		if err != nil {
			return 0, err
		}
		n++
	}
	return n, nil
}

// Publish keeps the blocks of a hidden site unlisted for as long as they are in the repo.
func (s *Set) Publish(ctx context.Context, keys []multihash.Multihash) error {
	return s.mark(ctx, keys, published)
}

// mark returns once the marks are on disk.
func (s *Set) mark(ctx context.Context, keys []multihash.Multihash, value string) error {
	keys = slices.DeleteFunc(slices.Clone(keys), Common)
	if len(keys) == 0 {
		return nil
	}
	s.used.Store(true)
	batch, err := s.data.Batch(ctx)
	if err != nil {
		return err
	}
	for _, key := range keys {
		if err := batch.Put(ctx, markOf(key), []byte(value)); err != nil {
			return err
		}
	}
	return errors.Join(batch.Commit(ctx), s.data.Sync(ctx, datastore.RawKey(prefix)))
}

func (s *Set) unmark(ctx context.Context, key multihash.Multihash) error {
	return s.data.Delete(ctx, markOf(key))
}
