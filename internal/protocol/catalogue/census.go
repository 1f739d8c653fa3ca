package catalogue

import (
	"cmp"
	"math"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// This file counts how many owners hold a publisher's blocks.

// These are how many blocks are read, about, for one status and for one round of upkeep.
const (
	countsForStatus = 64 * MaxRun
	countsForUpkeep = 8 * MaxRun
)

// Receipts count the true owners of a block and what they say, each once for all places. They
// leave the publisher out, unless it is the only member.
type Receipts struct{ Owners, Held, Full int }

// Scarce reports whether so few hold the block that they may well all be liars.
func (r Receipts) Scarce() bool { return 2*r.Held < r.Owners }

// Rarer reports whether a smaller share of its owners holds this than another, which may be the zero value.
func (r Receipts) Rarer(other Receipts) bool {
	return other.Owners == 0 || r.Held*other.Owners < other.Held*r.Owners
}

// A Census counts blocks.
type Census struct {
	Blocks int
	// Missing are those that no owner holds, and NoRoom those of them for which most owners of a place have no room.
	Missing, NoRoom int
	// Short are those of the others that some owner lacks, and Scarce those that most do. Least is of the rarest.
	Short, Scarce int
	Least         Receipts

	// cramped says that a third of the owners of some block have no room for it.
	cramped bool
}

func (c *Census) add(other Census) {
	c.Blocks += other.Blocks
	c.Missing += other.Missing
	c.NoRoom += other.NoRoom
	c.Short += other.Short
	c.Scarce += other.Scarce
	c.cramped = c.cramped || other.cramped
	if other.Short > 0 && other.Least.Rarer(c.Least) {
		c.Least = other.Least
	}
}

// noRoom is for a block that nobody holds.
func (p *Publisher) noRoom(r Receipts) bool { return 2*r.Full > min(r.Owners, p.view.K) }

// censusFor returns that of so many blocks with the same receipts.
func (p *Publisher) censusFor(blocks int, r Receipts) Census {
	c := Census{cramped: r.Full > 0 && 3*r.Full >= r.Owners}
	switch {
	case r.Held == 0 && p.noRoom(r):
		c.Missing, c.NoRoom = blocks, blocks
	case r.Held == 0:
		c.Missing = blocks
	case r.Scarce():
		c.Short, c.Scarce, c.Least = blocks, blocks, r
	case r.Held < r.Owners:
		c.Short, c.Least = blocks, r
	}
	return c
}

// Census counts the blocks of the catalogue. It also returns the owners that lack the protocol.
func (p *Publisher) Census() (all Census, tooOld []peer.ID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.countSome(countsForStatus)
	for _, r := range p.runs {
		switch {
		case r.Phase != stored.Run_LIVE:
		case p.inherits(r) && r.census.NoRoom == 0: // its blocks are announced all the while
			all.Blocks += int(r.Statement.Count)
		default:
			all.add(r.census)
		}
	}
	for id, o := range p.owners {
		if o.tooOld {
			tooOld = append(tooOld, id)
		}
	}
	slices.Sort(tooOld)
	return all, tooOld
}

// inherits reports whether a run is the heir of runs that owners hold, and that have not ended yet.
func (p *Publisher) inherits(heir *run) bool {
	return heir.elder != nil && heir.elder.Phase == stored.Run_REPLACED && heir.elder.Missing == 0
}

// recount has every run counted anew when it is next asked for.
func (p *Publisher) recount() {
	for _, r := range p.runs {
		r.current = false
	}
}

// countSome counts the runs whose census is out of date, until it has read so many blocks, and reports
// whether some are left. An owner that keeps changing its word could otherwise have the whole archive
// read again and again. Runs that were waiting for a holder come first, and then the longest uncounted.
func (p *Publisher) countSome(blocks int) (more bool) {
	if p.owners == nil {
		return false
	}
	runs := slices.DeleteFunc(p.live(), func(r *run) bool { return r.current })
	waiting := func(r *run) int { return min(r.census.Missing-r.census.NoRoom, 1) }
	slices.SortStableFunc(runs, func(a, b *run) int { return cmp.Or(waiting(b)-waiting(a), cmp.Compare(a.counted, b.counted)) })
	for _, r := range runs {
		if blocks <= 0 {
			return true
		}
		blocks -= p.count(r)
	}
	return false
}

// censusOf returns one that is up to date.
func (p *Publisher) censusOf(r *run) Census {
	if !r.current && p.owners != nil {
		p.count(r)
	}
	return r.census
}

// count reads only those blocks of a run that lie where some owner lacks it, and returns how many those are.
func (p *Publisher) count(r *run) (read int) {
	doubtful := p.blind.offRing()
	for _, o := range p.owners {
		if d := o.debts[r]; d != nil {
			doubtful = append(doubtful, d.lacks...)
		}
		doubtful = append(doubtful, o.disclaimed()...)
	}
	if len(p.heard.members) <= 1 { // we may be cut off
		doubtful = slices.Clone(everywhere)
	}
	blocks, err := p.db.read(r.mark, joined(doubtful))
	p.counts++
	r.census, r.counted, r.current = Census{Blocks: int(r.Statement.Count)}, p.counts, true
	if err != nil {
		r.census.Missing = r.census.Blocks
		return 0
	}
	p.tally(r, blocks, 0, func(alike list, receipts Receipts) { r.census.add(p.censusFor(alike.len(), receipts)) })
	return blocks.len()
}

// tally calls visit with sorted blocks of a run that have the same receipts, until it has had all.
// Only an owner that has the given lease or a later one counts as a holder.
func (p *Publisher) tally(r *run, blocks list, lease uint64, visit func(alike list, receipts Receipts)) {
	for blocks.len() > 0 {
		position := blocks.position(0)
		receipts, further := p.receiptsAt(r, position, lease)
		alike := blocks.within(Range{position, position + min(further, math.MaxUint64-position)})
		visit(alike, receipts)
		blocks = blocks[len(alike):]
	}
}

// receiptsAt also returns how many further positions surely have the same.
func (p *Publisher) receiptsAt(r *run, position, lease uint64) (receipts Receipts, further uint64) {
	further = math.MaxUint64
	// in reports whether some ranges have a position, and cuts further down to where that changes.
	in := func(ranges Ranges, position uint64) bool {
		i := slices.IndexFunc(ranges, func(r Range) bool { return r.Last >= position })
		switch {
		case i < 0:
			further = min(further, math.MaxUint64-position)
			return false
		case ranges[i].First > position:
			further = min(further, ranges[i].First-position-1)
			return false
		}
		further = min(further, ranges[i].Last-position)
		return true
	}
	var counted []*cert.Certificate
	for place := range records.Places {
		if in(p.blind, position+place.Offset()) {
			receipts.Owners += p.view.K
			continue
		}
		owners, same := p.heard.ownersAt(position + place.Offset())
		further = min(further, same)
		for _, m := range owners {
			if !slices.Contains(counted, m) && (m.Peer != p.view.Table.Self().Peer || p.view.Alone) {
				counted = append(counted, m)
			}
		}
	}
	for _, m := range counted {
		receipts.Owners++
		o := p.owners[m.Peer]
		if o == nil || o.answered && !in(o.claimed, position) {
			continue
		}
		d := o.debts[r]
		lacks := d != nil && in(d.lacks, position)
		if lacks && d.full {
			receipts.Full++
		} else if !lacks && o.lease >= lease {
			receipts.Held++
		}
	}
	return receipts, further
}
