package dht

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// sweepSize is how many of ProvideMany's keys are signed and in memory at once.
const sweepSize = 1 << 15

// Provide announces that this peer has a block, under its multihash. It returns
// nil once another owner has stored the record. Without announce it does nothing.
func (d *DHT) Provide(ctx context.Context, c cid.Cid, announce bool) error {
	if !c.Defined() {
		return errors.New("cannot provide an undefined CID")
	}
	if !announce {
		return nil
	}
	return d.publish(ctx, &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(keyOf(c.Hash()))})
}

// A PartialError says which of the keys given to [DHT.ProvideMany] reached no
// owner. The others need not be given again. It wraps [ErrNotStored].
type PartialError struct {
	Failed []multihash.Multihash
}

// Error implements error.
func (e *PartialError) Error() string {
	return fmt.Sprintf("%v for %d keys: their owners are silent or have no room; try again", ErrNotStored, len(e.Failed))
}

// Unwrap returns [ErrNotStored].
func (e *PartialError) Unwrap() error { return ErrNotStored }

// ProvideMany announces many blocks. It sorts them along the ring and sends each
// owner its share, so its cost grows with the owners and hardly with the keys.
// If only some fail, the error is a [*PartialError].
func (d *DHT) ProvideMany(ctx context.Context, hashes []multihash.Multihash) error {
	if d.indirect() {
		return errIndirect
	}
	if err := d.node.Wait(ctx); err != nil {
		return fmt.Errorf("%w: %w", ErrNotStored, err)
	}
	byKey := make(map[cert.Key]multihash.Multihash, len(hashes))
	for _, h := range hashes {
		byKey[keyOf(h)] = h
	}
	var failed []multihash.Multihash
	for keys := range slices.Chunk(slices.Sorted(maps.Keys(byKey)), sweepSize) {
		drafts := make([]*pb.Record, len(keys))
		for i, key := range keys {
			drafts[i] = &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(key)}
		}
		records, err := d.codec.sign(drafts, d.lifetime)
		if err != nil {
			return err
		}
		for i, stored := range d.place(ctx, records) {
			if !stored {
				failed = append(failed, byKey[keys[i]])
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if len(failed) > 0 {
		return &PartialError{failed}
	}
	return nil
}

// FindProvidersAsync sends up to count providers of a block, or with count 0 all
// that the owners name, each as soon as its record has been verified. If a later
// answer has newer addresses for a provider, it is sent again with those.
func (d *DHT) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo)
	go func() {
		defer close(out)
		if !c.Defined() {
			return
		}
		sent := map[peer.ID]cert.Contact{}
		_, err := d.get(ctx, pb.RecordKind_PROVIDER, keyOf(c.Hash()), func(_ *cert.Certificate, records []record) {
			for _, r := range records {
				provider := d.codec.newest(r.publisher)
				before, again := sent[provider.Peer]
				if again && (!provider.Addresses.Newer(before.Addresses) || sameAddrs(provider, before)) || !again && count > 0 && len(sent) >= count {
					continue
				}
				sent[provider.Peer] = provider
				select {
				case out <- addrInfo(provider):
				case <-ctx.Done():
				case <-d.ctx.Done():
				}
			}
		})
		if err != nil && ctx.Err() == nil {
			log.Warnw("cannot look for providers", "err", err)
		}
	}()
	return out
}

// Trace looks for a block's providers and returns how it went: the lookup's
// result, and those of the owners that showed a valid provider record.
func (d *DHT) Trace(ctx context.Context, c cid.Cid) (result byzskip.Result, holders []*cert.Certificate, err error) {
	holds := map[cert.Key]bool{}
	result, err = d.get(ctx, pb.RecordKind_PROVIDER, keyOf(c.Hash()), func(from *cert.Certificate, records []record) {
		holds[from.Key] = len(records) > 0
	})
	return result, slices.DeleteFunc(slices.Clone(result.Owners), func(m *cert.Certificate) bool { return !holds[m.Key] }), err
}

func sameAddrs(a, b cert.Contact) bool {
	return slices.EqualFunc(a.AddrInfo().Addrs, b.AddrInfo().Addrs, ma.Multiaddr.Equal)
}

// addrInfo returns a copy that the caller may change.
func addrInfo(c cert.Contact) peer.AddrInfo {
	return peer.AddrInfo{ID: c.Peer, Addrs: slices.Clone(c.AddrInfo().Addrs)}
}
