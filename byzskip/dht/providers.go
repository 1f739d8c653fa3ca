package dht

import (
	"context"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
)

// This file finds the providers of a block.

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
		search := d.notary.NewSearch(catalogue.FingerprintOf(c.Hash()), count, d.index)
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
// the lookup's result, and those of the owners that proved a provider.
func (d *DHT) Trace(ctx context.Context, c cid.Cid) (result byzskip.Result, holders []*cert.Certificate, err error) {
	search := d.notary.NewSearch(catalogue.FingerprintOf(c.Hash()), 0, d.index)
	query := search.Next()[0]
	result, err = d.via.Query(ctx, query.Key, service, query.Payload, func(byzskip.Message) {})
	for _, owner := range result.Owners {
		showsOne := func(m byzskip.Message) bool { return m.From.Key == owner.Key && search.Shows(m.Data) }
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
