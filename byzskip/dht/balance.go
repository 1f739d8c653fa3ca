package dht

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file moves records when their owners change. Every owner offers what it
// holds to each new owner, so one honest owner is enough to carry a record on.

const (
	// settleDelay lets the neighbours notice what we have, and changes bunch.
	settleDelay = 500 * time.Millisecond
	// auditInterval is how often all records are offered to all their owners, and
	// expired ones deleted.
	auditInterval = time.Hour
	scanSize      = 8192
	sweepRest     = 5 * time.Minute
	// A pass reads the whole store, and a goodbye costs nothing. So once a member has
	// come or gone moveBurst times, records follow it only after moveRest.
	moveBurst = 3
	moveRest  = 5 * time.Minute
)

// A pass is one look at every record.
type pass struct {
	dht *DHT
	// owners returns a key's owners, or nil if it takes a lookup to tell.
	owners func(cert.Key) []*cert.Certificate
	// before is the table as of which owners have been served, if there is one,
	// except for those that are owed.
	before *core.Table
	owed   map[peer.ID]bool
	// left says that the node has, which has ended its own records but for values.
	left bool

	failed   map[peer.ID]bool
	stranded int // records that are not ours, and that nobody has taken
}

func (d *DHT) keepBalanced() {
	var last pass
	pauses := task.Backoff(minRetry, maxRetry)
	audit := time.NewTicker(auditInterval)
	defer audit.Stop()
	complaints := rate.Sometimes{Interval: 10 * time.Minute}
	moves := limit.NewRates[peer.ID](1/moveRest.Seconds(), moveBurst)
	for {
		var again <-chan time.Time
		_ = d.node.Wait(d.work)
		table, changed := d.node.Table()
		if d.Ready() && (last.before == nil || last.unfinished() || len(movers(last.before, table)) > 0) {
			p := pass{dht: d, owners: table.Owners, before: last.before, owed: last.failed}
			if err := p.run(d.work); err == nil {
				last, last.before = p, table
			} else if d.work.Err() == nil {
				complaints.Do(func() { log.Errorw("cannot hand records over", "err", err) })
				last.before = nil
			}
		}
		if last.before == nil || last.unfinished() {
			again = time.After(pauses.NextBackOff())
		}
		var putOff <-chan time.Time
		for waiting := true; waiting; {
			select {
			case <-changed:
				before := table
				table, changed = d.node.Table()
				moved := movers(before, table)
				if allowed(moves, moved) {
					waiting = !clock.Sleep(d.work, settleDelay)
					pauses.Reset()
				} else if len(moved) > 0 && last.before != nil {
					again = nil
					if putOff == nil {
						putOff = time.After(moveRest)
					}
					for _, id := range moved { // it may have lost what it had
						last.failed[id] = true
					}
				}
			case <-again:
				waiting = false
			case <-putOff:
				waiting = false
			case <-audit.C:
				waiting, last.before = false, nil
			case <-d.work.Done():
				return
			}
		}
	}
}

// keepSwept frees room more often than the audit: while some is wanted, and when a publisher's certificate has ended.
func (d *DHT) keepSwept() {
	for clock.Sleep(d.work, sweepRest) {
		if !d.store.Untidy() {
			continue
		}
		if err := d.store.Sweep(d.work); err != nil && d.work.Err() == nil {
			log.Errorw("cannot delete the records that have ended", "err", err)
		}
	}
}

func (p *pass) unfinished() bool { return len(p.failed) > 0 || p.stranded > 0 }

// movers returns who is on level 0 of one table and not of the other.
func movers(a, b *core.Table) (moved []peer.ID) {
	x, y := a.Levels()[0], b.Levels()[0]
	before, after := slices.Concat(x.Left, x.Right), slices.Concat(y.Left, y.Right)
	for _, m := range slices.Concat(before, after) {
		if has(before, m.Peer) != has(after, m.Peer) && !slices.Contains(moved, m.Peer) {
			moved = append(moved, m.Peer)
		}
	}
	return moved
}

// allowed charges each of the movers, and reports whether any could pay.
func allowed(moves *limit.Rates[peer.ID], moved []peer.ID) (some bool) {
	for _, id := range moved {
		some = moves.For(id).Allow() || some
	}
	return some
}

// handOverAll is a pass of a node that has left, and is the owner of nothing.
func (d *DHT) handOverAll(ctx context.Context) (stranded int, err error) {
	table, _ := d.node.Table()
	heirs := table.Neighbours()
	if len(heirs) == 0 {
		stranded, _ = d.store.Size()
		return stranded, nil
	}
	owners := func(key cert.Key) []*cert.Certificate {
		if table.Owners(key) == nil {
			return nil
		}
		return core.Window(d.node.Charter().K, heirs, key)
	}
	for range 3 { // an heir refuses until our goodbye has reached it
		if !clock.Sleep(ctx, settleDelay) {
			return stranded, ctx.Err()
		}
		p := pass{dht: d, owners: owners, left: true}
		if err := p.run(ctx); err != nil || p.stranded == 0 {
			return p.stranded, err
		}
		stranded = p.stranded
	}
	return stranded, nil
}

func (p *pass) run(ctx context.Context) error {
	p.failed = map[peer.ID]bool{}
	var chunk []*pb.Record
	err := p.dht.store.Scan(ctx, func(r *pb.Record) error {
		chunk = append(chunk, r)
		if len(chunk) < scanSize {
			return nil
		}
		defer func() { chunk = nil }()
		return p.move(ctx, chunk)
	})
	if err != nil {
		return err
	}
	return p.move(ctx, chunk)
}

// near returns the places of a record whose owners the table tells, and those of
// them that are ours.
func (p *pass) near(r records.Record) (near, ours []records.Place) {
	for place := range records.Places {
		if owners := p.owners(r.At(place)); has(owners, p.dht.node.Host().ID()) {
			near, ours = append(near, place), append(ours, place)
		} else if owners != nil {
			near = append(near, place)
		}
	}
	return near, ours
}

// move hands a chunk of records on, and deletes those that we need no longer keep.
func (p *pass) move(ctx context.Context, chunk []*pb.Record) error {
	d := p.dht
	var near, far []records.Record
	var dead []*pb.Record
	for _, raw := range chunk {
		r, live := d.store.Live(raw)
		if !live || p.left && r.By.Peer == d.node.Host().ID() && r.Kind != pb.RecordKind_VALUE {
			dead = append(dead, raw)
		} else if places, _ := p.near(r); len(places) == 0 {
			far = append(far, r)
		} else {
			near = append(near, r)
		}
	}
	done := append(p.moveNear(ctx, near), p.moveFar(ctx, far)...)
	if err := ctx.Err(); err != nil {
		return err
	}
	return errors.Join(d.store.Discard(ctx, dead), d.store.Remove(ctx, done))
}

// moveNear offers records to the owners that the table tells, and returns those to delete.
func (p *pass) moveNear(ctx context.Context, near []records.Record) (done []*pb.Record) {
	t := p.dht.newTransfer(ctx, near)
	t.offer = !p.left // nobody answers the offer of one that has left
	kept, skipped := make([]bool, len(near)), make([]int, len(near))
	for i := range near {
		kept[i], skipped[i] = p.route(t, i)
	}
	for i, tally := range t.run() {
		switch {
		case kept[i]:
		case 2*len(tally.Holders) > tally.Owners+skipped[i]: // a few receipts may all be lies
			done = append(done, near[i].Record)
		case len(tally.Holders) == 0:
			p.stranded++
		}
	}
	for _, s := range t.shares {
		if !s.complete {
			p.failed[s.peer] = true
		}
	}
	return done
}

// route has a transfer's record offered to the owners that may lack it. It returns whether
// the record is still ours, and how many owners are left out as they have failed before.
func (p *pass) route(t *transfer, i int) (kept bool, skipped int) {
	r := t.records[i]
	places, ours := p.near(r)
	kept = len(ours) > 0
	for _, place := range places {
		key := r.At(place)
		wasOurs := p.before != nil && p.before.Owns(key)
		if kept && !wasOurs && !slices.Contains(ours, place) {
			continue // its own owners see to it
		}
		var former, owners []*cert.Certificate
		if kept && wasOurs {
			former = p.before.Owners(key)
		}
		for _, m := range p.owners(key) {
			served := has(former, m.Peer) && !p.owed[m.Peer]
			if p.failed[m.Peer] {
				skipped++
			} else if !served && m.Peer != p.dht.node.Host().ID() {
				owners = append(owners, m)
			}
		}
		t.route(i, owners)
	}
	return kept, skipped
}

// moveFar puts records whose owners it takes a lookup to tell, and returns those to delete.
func (p *pass) moveFar(ctx context.Context, far []records.Record) (done []*pb.Record) {
	for i, o := range p.dht.putAll(ctx, far) {
		switch {
		case 2*len(o.Holders) > o.Owners: // a few receipts may all be lies
			done = append(done, far[i].Record)
		case len(o.Holders) == 0:
			p.stranded++
		}
	}
	return done
}

func has(members []*cert.Certificate, id peer.ID) bool {
	return slices.ContainsFunc(members, func(m *cert.Certificate) bool { return m.Peer == id })
}
