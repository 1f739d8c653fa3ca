package dht

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// sweepSize is how many of ProvideMany's keys are signed and in memory at once.
const sweepSize = 1 << 15

// Provide announces that this peer has a block, under its multihash. It returns
// nil once another owner has stored the record, and goes on trying the rest: see
// [OnReceipts] and [DHT.Shortfall]. Without announce it does nothing.
func (d *DHT) Provide(ctx context.Context, c cid.Cid, announce bool) error {
	if !c.Defined() {
		return errors.New("cannot provide an undefined CID")
	}
	if !announce {
		return nil
	}
	return d.publish(ctx, &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(records.KeyOf(c.Hash()))})
}

// A PartialError says which of the keys given to [DHT.ProvideMany] reached no
// owner. The others need not be given again. It wraps [ErrNotStored].
type PartialError struct {
	Failed []multihash.Multihash
	// NoRoom are those of Failed for which it also wraps [ErrNoRoom].
	NoRoom []multihash.Multihash
}

// Error implements error.
func (e *PartialError) Error() string {
	if len(e.NoRoom) > 0 {
		return fmt.Sprintf("%v for %d keys, and for %d of them %v", ErrNotStored, len(e.Failed), len(e.NoRoom), ErrNoRoom)
	}
	return fmt.Sprintf("%v for %d keys: their owners are silent or have no room; try again", ErrNotStored, len(e.Failed))
}

// Unwrap returns [ErrNotStored].
func (e *PartialError) Unwrap() error { return ErrNotStored }

// Is reports whether target is [ErrNoRoom], and applies.
func (e *PartialError) Is(target error) bool { return target == ErrNoRoom && len(e.NoRoom) > 0 }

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
		byKey[records.KeyOf(h)] = h
	}
	var partial PartialError
	for keys := range slices.Chunk(slices.Sorted(maps.Keys(byKey)), sweepSize) {
		drafts := make([]*pb.Record, len(keys))
		for i, key := range keys {
			drafts[i] = &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(key)}
		}
		signed, err := d.codec.Sign(drafts, d.lifetime)
		if err != nil {
			return err
		}
		var failed []*pb.Record
		for i, o := range d.place(ctx, signed) {
			if o.err == nil {
				d.published(ctx, signed[i], o.Tally)
				continue
			}
			partial.Failed = append(partial.Failed, byKey[keys[i]])
			failed = append(failed, signed[i].Record)
			if errors.Is(o.err, ErrNoRoom) {
				partial.NoRoom = append(partial.NoRoom, byKey[keys[i]])
			}
		}
		d.retract(failed...)
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if len(partial.Failed) > 0 {
		return &partial
	}
	return nil
}

// FindProvidersAsync sends up to count providers of a block, or with count 0 all
// that the owners hold. The first come as soon as they are verified, and the rest
// once all owners have had their say, from each in turn. A caller that will try every
// provider can give math.MaxInt, and gets each at once. If a later answer has newer
// addresses for a provider, it is sent again with those. If the owners cannot be heard,
// it publishes a [routing.QueryError] to ctx.
func (d *DHT) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo)
	go func() {
		defer close(out)
		if !c.Defined() {
			return
		}
		search := d.codec.NewSearch(records.KeyOf(c.Hash()), count)
		err := d.run(ctx, search, func() {
			for _, provider := range search.Drain() {
				select {
				case out <- addrInfo(provider):
				case <-ctx.Done():
				case <-d.work.Done():
				}
			}
		})
		if err == nil && search.Err() != nil {
			log.Warnw("cannot look for providers", "err", search.Err())
			routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: unanswered(search.Err()).Error()})
		}
	}()
	return out
}

// Trace looks for a block's providers at their first place, and returns how it went:
// the lookup's result, and those of the owners that showed a valid provider record.
func (d *DHT) Trace(ctx context.Context, c cid.Cid) (result byzskip.Result, holders []*cert.Certificate, err error) {
	key := records.KeyOf(c.Hash())
	result, err = d.via.Query(ctx, key, service, d.codec.NewSearch(key, 0).Next()[0].Payload, func(byzskip.Message) {})
	for _, owner := range result.Owners {
		showsOne := func(m byzskip.Message) bool { return m.From.Key == owner.Key && d.codec.Holds(key, m.Data) }
		if slices.ContainsFunc(result.Answers, showsOne) {
			holders = append(holders, owner)
		}
	}
	return result, holders, err
}

// addrInfo returns a copy that the caller may change.
func addrInfo(c cert.Contact) peer.AddrInfo {
	return peer.AddrInfo{ID: c.Peer, Addrs: slices.Clone(c.AddrInfo().Addrs)}
}
