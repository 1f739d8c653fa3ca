package dht

import (
	"context"
	"math"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
)

// maxLookups is how many lookups one call of place has under way.
const maxLookups = 64

// place takes records, which are in key order, to their owners wherever those
// are, and reports for each whether one has stored it.
func (d *DHT) place(ctx context.Context, records []record) []bool {
	if !d.dense(records) {
		stored := make([]bool, len(records))
		var group errgroup.Group
		group.SetLimit(maxLookups)
		for i, r := range records {
			group.Go(func() error {
				stored[i] = d.put(ctx, r) == nil
				return nil
			})
		}
		_ = group.Wait()
		return stored
	}

	// Each stripe of the records is swept by one lookup after another.
	t := d.newTransfer(ctx, records)
	var sweeps sync.WaitGroup
	for stripe, start := (len(records)+maxLookups-1)/maxLookups, 0; start < len(records); start += stripe {
		sweeps.Go(func() {
			for i, end := start, min(start+stripe, len(records)); i < end && ctx.Err() == nil; {
				owners, n := d.locate(ctx, records[i:end])
				t.route(i, i+n, owners)
				i += n
			}
		})
	}
	sweeps.Wait()
	receipts := t.wait(true)
	stored := make([]bool, len(records))
	for i, n := range receipts {
		stored[i] = n > 0
	}
	return stored
}

// dense reports whether several records fall between each member and the next.
// Otherwise each takes a lookup of its own anyway, and may as well ride on it.
func (d *DHT) dense(records []record) bool {
	const perGap = 2
	table, _ := d.node.Table()
	levels := table.Levels()
	if len(levels) == 1 || len(records) < 2 || d.node.Charter().NamedKeys {
		return len(records) > perGap
	}
	left, right := levels[0].Left, levels[0].Right
	gap := float64(right[len(right)-1].Key.Position()-left[len(left)-1].Key.Position()) / float64(len(left)+len(right))
	stretch := float64(records[len(records)-1].key().Position() - records[0].key().Position())
	return float64(len(records)) > perGap*math.Max(1, stretch/gap)
}

// locate returns the owners of the first record, or none if they cannot be
// found, and how many records from it on have those owners.
func (d *DHT) locate(ctx context.Context, records []record) (owners []*cert.Certificate, n int) {
	table, _ := d.node.Table()
	first := records[0].key()
	if owners = table.Owners(first); owners == nil {
		result, err := d.node.Lookup(ctx, first)
		if err != nil {
			log.Debugw("cannot find owners", "err", err)
			return nil, len(records) // they are tried again later, and not each in vain now
		}
		owners = result.Owners
	}
	// The window moves when the key passes the next member.
	next := owners[len(owners)/2].Key
	same := byzskip.Range{Lo: first, Hi: next}
	if n = slices.IndexFunc(records[1:], func(r record) bool { return !same.Contains(r.key()) || r.key() == next }); n < 0 {
		return owners, len(records)
	}
	return owners, n + 1
}
