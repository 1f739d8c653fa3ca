package relays

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
)

// This file sends new nCerts to the relays that a change has touched. One that is missed, as when
// the leader dies meanwhile, is made up for when its relay next enlists.

const (
	maxPushes = 256 // at once
	// A change after a quiet spell is sent at once. Those that follow it wait for a gap of reissueLull,
	// so that a relay gets one nCert for many.
	reissueLull = 25 * time.Millisecond
	// MaxHold is the longest that they wait for such a gap.
	MaxHold = 250 * time.Millisecond
)

// around returns the relays whose nCerts list a key.
func around(tx *storage.Tx, key cert.Key) (keys []cert.Key) {
	before, after := neighbours(tx, key, int(storage.StoredSettings(tx).Neighbourhood))
	for _, n := range slices.Concat(before, after) {
		keys = append(keys, cert.Key(n.Key))
	}
	return keys
}

// Touch has the nCerts of the relays around key reissued, by whichever server leads.
func (r *Service) Touch(tx *storage.Tx, key cert.Key) {
	keys := around(tx, key)
	if !tx.Replicated() || r.server.IsLeading() {
		tx.After(func() { r.owe(keys) })
		return
	}
	for _, key := range keys {
		tx.Put(storage.TouchedBucket, string(key), &pb.Touched{})
	}
}

// CollectTouched takes over what other servers have touched.
func (r *Service) CollectTouched(tx *storage.Tx) {
	var keys []cert.Key
	for key := range tx.Around(storage.TouchedBucket, "") {
		keys = append(keys, cert.Key(key))
	}
	storage.Empty(tx, storage.TouchedBucket)
	tx.After(func() { r.owe(keys) })
}

func (r *Service) owe(keys []cert.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range keys {
		r.touched[key] = true
		clock.Nudge(r.wake)
	}
}

// awaitChanges follows a round of reissuing, and reports false if ctx ends before the next is due.
func (r *Service) awaitChanges(ctx context.Context) bool {
	for held := time.Duration(0); held < MaxHold && clock.Sleep(ctx, reissueLull); held += reissueLull {
		select {
		case <-r.wake:
		default:
			return held > 0 || clock.Await(ctx, r.wake)
		}
	}
	return ctx.Err() == nil
}

// KeepReissuing is the leader's work: it sends the nCerts that are owed, until ctx ends.
func (r *Service) KeepReissuing(ctx context.Context) {
	var pushes errgroup.Group
	pushes.SetLimit(maxPushes)
	defer func() { _ = pushes.Wait() }()
	for r.awaitChanges(ctx) {
		r.mu.Lock()
		keys := slices.Sorted(maps.Keys(r.touched))
		clear(r.touched)
		r.mu.Unlock()
		// In ring order, so that the deliveries of neighbours are spread evenly.
		for batch := range slices.Chunk(keys, 2*ncert.MaxSide) {
			var sends []func() error
			err := r.server.View(func(tx *storage.Tx) error {
				for i, key := range batch {
					signed, relay, err := r.issue(tx, key, i, len(batch)+1)
					if err != nil {
						return err
					}
					if signed != nil {
						sends = append(sends, func() error {
							r.push(ctx, relay, signed)
							return nil
						})
					}
				}
				return nil
			})
			if err != nil {
				r.server.Complain("cannot reissue nCerts", err)
				break
			}
			for _, send := range sends {
				pushes.Go(send)
			}
		}
	}
}

// ReissueAround is [Service.Touch] for a change that is stored already, and so writes nothing.
func (r *Service) ReissueAround(tx *storage.Tx, key cert.Key) { r.owe(around(tx, key)) }
