package dht

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/base/clock"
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

	failed   map[peer.ID]bool
	stranded int // records that are not ours, and that nobody has taken
}

func (d *DHT) keepBalanced() {
	var last pass
	audit, retry := time.NewTicker(auditInterval), minRetry
	defer audit.Stop()
	for {
		var again <-chan time.Time
		_ = d.node.Wait(d.ctx)
		table, changed := d.node.Table()
		if d.Ready() && (last.before == nil || last.unfinished() || !sameNeighbourhood(last.before, table)) {
			p := pass{dht: d, owners: table.Owners, before: last.before, owed: last.failed}
			if err := p.run(d.ctx); err == nil {
				last, last.before = p, table
			} else if d.ctx.Err() == nil {
				log.Errorw("cannot hand records over", "err", err)
				last.before = nil
			}
		}
		if last.before == nil || last.unfinished() {
			again, retry = time.After(retry), min(2*retry, maxRetry)
		}
		for waiting := true; waiting; {
			select {
			case <-changed:
				var now *core.Table
				if now, changed = d.node.Table(); !sameNeighbourhood(table, now) {
					waiting, retry = !clock.Sleep(d.ctx, settleDelay), minRetry
				}
			case <-again:
				waiting = false
			case <-audit.C:
				waiting, last.before = false, nil
			case <-d.ctx.Done():
				return
			}
		}
	}
}

func (p *pass) unfinished() bool { return len(p.failed) > 0 || p.stranded > 0 }

func sameNeighbourhood(a, b *core.Table) bool {
	same := func(x, y *cert.Certificate) bool { return x.Peer == y.Peer }
	x, y := a.Levels()[0], b.Levels()[0]
	return slices.EqualFunc(x.Left, y.Left, same) && slices.EqualFunc(x.Right, y.Right, same)
}

// handOverAll is a pass of a node that has left, and is the owner of nothing.
func (d *DHT) handOverAll(ctx context.Context) (stranded int, err error) {
	table, _ := d.node.Table()
	heirs := table.Neighbours()
	if len(heirs) == 0 {
		stranded, _ = d.store.size()
		return stranded, nil
	}
	owners := func(key cert.Key) []*cert.Certificate { return core.Window(d.node.Charter().K, heirs, key) }
	for range 3 { // an heir refuses until our goodbye has reached it
		if !clock.Sleep(ctx, settleDelay) {
			return stranded, ctx.Err()
		}
		p := pass{dht: d, owners: owners}
		if err := p.run(ctx); err != nil || p.stranded == 0 {
			return p.stranded, err
		}
		stranded = p.stranded
	}
	return stranded, nil
}

func (p *pass) run(ctx context.Context) error {
	p.failed = map[peer.ID]bool{}
	s := p.dht.store
	var chunk []*pb.Record
	err := s.scan(ctx, s.root+"/records", func(r *pb.Record) error {
		if chunk = append(chunk, r); len(chunk) < scanSize {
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

func (p *pass) move(ctx context.Context, chunk []*pb.Record) error {
	d := p.dht
	var near, far []record
	var done []*pb.Record // to delete
	for _, raw := range chunk {
		switch r, ok := d.store.live(raw); {
		case !ok:
			done = append(done, raw)
		case p.owners(r.key()) == nil:
			far = append(far, r)
		default:
			near = append(near, r)
		}
	}

	t := d.newTransfer(ctx, near)
	t.offer = true
	ours := make([]bool, len(near))
	for i, r := range near {
		owners := p.owners(r.key())
		ours[i] = has(owners, d.node.Host().ID())
		t.route(i, i+1, slices.DeleteFunc(owners, func(m *cert.Certificate) bool {
			served := ours[i] && p.before != nil && !p.owed[m.Peer] && has(p.before.Owners(r.key()), m.Peer)
			return served || p.failed[m.Peer] || m.Peer == d.node.Host().ID()
		}))
	}
	for i, receipts := range t.wait(false) {
		switch {
		case ours[i]:
		case 2*receipts > len(p.owners(near[i].key())): // a few receipts may all be lies
			done = append(done, near[i].Record)
		case receipts == 0:
			p.stranded++
		}
	}
	for id, s := range t.shares {
		if !s.complete {
			p.failed[id] = true
		}
	}

	slices.SortFunc(far, func(a, b record) int { return strings.Compare(string(a.Key), string(b.Key)) })
	for i, stored := range d.place(ctx, far) {
		if stored {
			done = append(done, far[i].Record)
		} else {
			p.stranded++
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return d.store.remove(ctx, done)
}

func has(members []*cert.Certificate, id peer.ID) bool {
	return slices.ContainsFunc(members, func(m *cert.Certificate) bool { return m.Peer == id })
}
