package dht

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// This file finds the providers of a block.

const (
	// guessPatience is how long the providers that most owners name have, before any other is tried.
	guessPatience = 3 * time.Second
	// So many searches by range at once go on, for so long at most, when their callers have what they need.
	maxUnattended     = 256
	unattendedTimeout = time.Minute
)

// FindProvidersAsync sends up to count providers of a block. The first come as soon as they
// are verified, and the rest once all owners have had their say, from each in turn. A caller that
// will try every provider can give math.MaxInt, and gets each at once. If a later answer has newer
// addresses for a provider, it is sent again with those. If the owners cannot be heard,
// it publishes a [routing.QueryError] to ctx. With count 0 it is [DHT.FindCurrentProviders].
//
// A view from [DHT.Via] asks for a range of many blocks, and narrows that only while it has found
// nobody. So it may leave out a provider that has announced far more blocks than one that it sends.
func (d *DHT) FindProvidersAsync(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	return d.findProviders(ctx, c, count, count <= 0)
}

// FindCurrentProviders sends up to count providers or, with 0, all. It sends none that has withdrawn the
// block, as long as one owner is honest, and so waits for all owners before the first.
func (d *DHT) FindCurrentProviders(ctx context.Context, c cid.Cid, count int) <-chan peer.AddrInfo {
	return d.findProviders(ctx, c, count, true)
}

// A search is either kind of package catalogue.
type search interface {
	records.Errand
	Drain() []cert.Contact
	Satisfied() bool
	Err() error
}

func (d *DHT) findProviders(ctx context.Context, c cid.Cid, count int, checked bool) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo)
	send := func(provider peer.AddrInfo) {
		select {
		case out <- provider:
		case <-ctx.Done():
		case <-d.work.Done():
		}
	}
	go func() {
		defer close(out)
		if !c.Defined() {
			return
		}
		newSearch := d.notary.NewSearch
		if checked {
			newSearch = d.notary.NewCheckedSearch
		}
		s := newSearch(catalogue.FingerprintOf(c.Hash()), count, d.index)
		var err error
		if d.indirect() {
			_ = d.node.Wait(ctx) // for the ring; the queries report what is wrong
			err = d.searchRange(ctx, s.ByRange(d.chart()), send)
		} else {
			err = d.search(ctx, s, send)
		}
		if err != nil && ctx.Err() == nil {
			log.Warnw("cannot look for providers", "err", err)
			routing.PublishQueryEvent(ctx, &routing.QueryEvent{Type: routing.QueryError, Extra: unanswered(err).Error()})
		}
	}()
	return out
}

// search cuts a round short once the search is satisfied, so that an audit waits for no silent owner.
func (d *DHT) search(ctx context.Context, s search, send func(peer.AddrInfo)) error {
	for ctx.Err() == nil {
		rounds, cut := context.WithCancel(ctx)
		err := d.run(rounds, s, func() {
			for _, provider := range s.Drain() {
				send(addrInfo(provider))
			}
			if s.Satisfied() {
				cut()
			}
		})
		cut()
		if err == nil {
			return s.Err()
		}
	}
	return ctx.Err()
}

// GuessProviders names members that may have a block, for a caller that checks blocks by their hashes. It asks
// the owners for a range of many blocks, so they cannot tell which is wanted, and takes their word without proof.
//
// A member that is asked for a block learns what is wanted. So found is first given those that most owners name,
// and the others only if those have had three seconds. The caller should end ctx as soon as it has the block.
func (d *DHT) GuessProviders(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
	if !c.Defined() || d.node.Wait(ctx) != nil {
		return
	}
	s := d.notary.NewGuess(catalogue.FingerprintOf(c.Hash()), d.chart())
	_ = d.searchRange(ctx, s, found)
	if s.HoldsBack() && (!s.Found() || clock.Sleep(ctx, guessPatience)) {
		s.Insist()
		_ = d.searchRange(ctx, s, found)
	}
}

// searchRange goes on when ctx ends, as the round at which it stopped would tell of the block.
func (d *DHT) searchRange(ctx context.Context, s *catalogue.RangeSearch, send func(peer.AddrInfo)) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	rounds, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(d.work, stop)()
	defer context.AfterFunc(ctx, func() {
		if d.unattended.Add(1) <= maxUnattended {
			clock.Sleep(rounds, unattendedTimeout)
		}
		d.unattended.Add(-1)
		stop()
	})()
	return d.search(rounds, s, func(provider peer.AddrInfo) {
		if ctx.Err() == nil {
			send(provider)
		}
	})
}

// chart returns what the node knows of the ring.
func (d *DHT) chart() catalogue.Chart {
	table, _ := d.node.Table()
	return catalogue.Chart{K: d.node.Charter().K, Table: table, Listed: d.node.Book().Trust().Roster().Around, Secret: d.secret}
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
