package dht

import (
	"context"
	"math"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// maxLookups is how many lookups one call of place has under way for each place.
const maxLookups = 64

// place takes records, which are in key order, to their owners wherever those
// are, and returns what has come of each.
func (d *DHT) place(ctx context.Context, batch []records.Record) []outcome {
	if d.dense(batch) {
		return d.sweep(d.newTransfer(ctx, batch), true)
	}
	outcomes := make([]outcome, len(batch))
	var group errgroup.Group
	group.SetLimit(maxLookups)
	for i, r := range batch {
		group.Go(func() error {
			outcomes[i] = d.put(ctx, r)
			return nil
		})
	}
	_ = group.Wait()
	return outcomes
}

// sweep finds the owners of a transfer's records, by one lookup after another for each
// stripe of them, and then waits for the transfer.
func (d *DHT) sweep(t *transfer, hasty bool) []outcome {
	ctx, batch := t.ctx, t.records
	var sweeps sync.WaitGroup
	for p := range records.Places {
		for stripe, start := (len(batch)+maxLookups-1)/maxLookups, 0; start < len(batch); start += stripe {
			sweeps.Go(func() {
				for i, end := start, min(start+stripe, len(batch)); i < end && ctx.Err() == nil; {
					found, n := d.locate(ctx, p, batch[i:end])
					t.route(i, i+n, found.Owners, found.Attested)
					if len(found.Owners) == 0 {
						t.miss(i, i+n)
					}
					i += n
				}
			})
		}
	}
	sweeps.Wait()
	outcomes := make([]outcome, len(batch))
	for i, tally := range t.wait(hasty) {
		outcomes[i].Tally = tally
		switch {
		case len(tally.Holders) > 0:
		case 2*tally.Full > min(tally.Owners, d.node.Charter().K):
			outcomes[i].err = ErrNoRoom
		default:
			outcomes[i].err = ErrNotStored
		}
	}
	return outcomes
}

// dense reports whether several records fall between each member and the next.
// Otherwise each takes a lookup of its own anyway, and may as well ride on it.
func (d *DHT) dense(batch []records.Record) bool {
	const perGap = 2
	table, _ := d.node.Table()
	levels := table.Levels()
	if len(levels) == 1 || len(batch) < 2 || d.node.Charter().NamedKeys {
		return len(batch) > perGap
	}
	left, right := levels[0].Left, levels[0].Right
	gap := float64(right[len(right)-1].Key.Position()-left[len(left)-1].Key.Position()) / float64(len(left)+len(right))
	stretch := float64(batch[len(batch)-1].At(0).Position() - batch[0].At(0).Position())
	return float64(len(batch)) > perGap*math.Max(1, stretch/gap)
}

// locate returns the owners of the first record at a place, both by routing and by the roster, or
// none if they cannot be found, and how many records from it on have those owners.
func (d *DHT) locate(ctx context.Context, p records.Place, batch []records.Record) (found byzskip.Result, n int) {
	table, _ := d.node.Table()
	first := batch[0].At(p)
	found.Owners = table.Owners(first)
	found.Attested = found.Owners
	if found.Owners == nil {
		// Unlike a lookup, an empty request for records waits for owners that are far away.
		var err error
		found, err = d.node.Query(ctx, first, service, nil, nil)
		if err != nil {
			log.Debugw("cannot find owners", "err", err)
			return byzskip.Result{}, len(batch) // they are tried again later, and not each in vain now
		}
	}
	// A listed member is no owner if routing has found enough nearer ones.
	nearest := core.Window(d.node.Charter().K, slices.Concat(found.Attested, d.listedAt(first)), first)
	found.Owners = slices.Concat(found.Owners, nearest)
	found.Attested = slices.Concat(found.Attested, nearest)

	// The window moves when the key passes the next member.
	next := core.Window(1, found.Owners, first)[0].Key
	same := byzskip.Range{Lo: first, Hi: next}
	n = slices.IndexFunc(batch[1:], func(r records.Record) bool { return !same.Contains(r.At(p)) || r.At(p) == next })
	if n < 0 {
		return found, len(batch)
	}
	return found, n + 1
}
