package authority

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
)

// This file sends new nCerts to the relays that a change has touched. One that is missed, as when
// the leader dies meanwhile, is made up for when its relay next enlists.

const (
	maxPushes = 256 // at once
	// A change after a quiet spell is sent at once. Those that follow it wait for a gap of reissueLull,
	// or for maxHold, so that a relay gets one nCert for many.
	reissueLull = 25 * time.Millisecond
	maxHold     = 250 * time.Millisecond
)

// around returns the relays whose nCerts list a key.
func around(tx *txn, key cert.Key) (keys []cert.Key) {
	before, after := neighbours(tx, key, int(storedSettings(tx).Neighbourhood))
	for _, n := range slices.Concat(before, after) {
		keys = append(keys, cert.Key(n.Key))
	}
	return keys
}

// touch has the nCerts of the relays around key reissued, by whichever server leads.
func (r *ring) touch(tx *txn, key cert.Key) {
	keys := around(tx, key)
	if !tx.replicated() || r.server.isLeading() {
		tx.after(func() { r.owe(keys) })
		return
	}
	for _, key := range keys {
		tx.Put(touchedBucket, string(key), &pb.Touched{})
	}
}

// collect takes over what other servers have touched.
func (r *ring) collect(tx *txn) {
	var keys []cert.Key
	for key := range tx.Around(touchedBucket, "") {
		keys = append(keys, cert.Key(key))
	}
	empty(tx, touchedBucket)
	tx.after(func() { r.owe(keys) })
}

func (r *ring) owe(keys []cert.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, key := range keys {
		r.touched[key] = true
		clock.Nudge(r.wake)
	}
}

// awaitChanges follows a round of reissuing, and reports false if ctx ends before the next is due.
func (r *ring) awaitChanges(ctx context.Context) bool {
	for held := time.Duration(0); held < maxHold && clock.Sleep(ctx, reissueLull); held += reissueLull {
		select {
		case <-r.wake:
		default:
			return held > 0 || clock.Await(ctx, r.wake)
		}
	}
	return ctx.Err() == nil
}

func (r *ring) keepReissuing(ctx context.Context) {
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
			err := r.server.view(func(tx *txn) error {
				for i, key := range batch {
					signed, relay, err := r.issue(tx, key, i, len(batch)+1)
					if err != nil {
						return err
					} else if signed != nil {
						sends = append(sends, func() error {
							r.push(ctx, relay, signed)
							return nil
						})
					}
				}
				return nil
			})
			if err != nil {
				r.server.complain("cannot reissue nCerts", err)
				break
			}
			for _, send := range sends {
				pushes.Go(send)
			}
		}
	}
}

// reissueAround is [ring.touch] for a change that is stored already, and so writes nothing.
func (r *ring) reissueAround(tx *txn, key cert.Key) { r.owe(around(tx, key)) }
