package catalogue

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A change is a set of writes to a publisher's catalogue. The publisher follows only once
// the database has taken them. It needs p.mu held.
type change struct {
	publisher *Publisher
	batch     ordered.Batch
	head      *stored.Head
	drafts    map[*run]*stored.Run
	sealed    []sealed
}

// A wanted is a block with its wish.
type wanted struct {
	block Fingerprint
	wish
}

// A sealed is a new run with its blocks.
type sealed struct {
	*run
	blocks list
}

func (p *Publisher) change() *change {
	return &change{publisher: p, head: proto.CloneOf(p.head), drafts: map[*run]*stored.Run{}}
}

func (c *change) draft(r *run) *stored.Run {
	if c.drafts[r] == nil {
		c.drafts[r] = proto.CloneOf(r.Run)
	}
	return c.drafts[r]
}

func (c *change) enter(r *run, phase stored.Run_Phase) { c.draft(r).Phase = phase }

// review has upkeep soon look at a run that has lost a block.
func (c *change) review(r *run) {
	d := c.draft(r)
	d.Due = min(d.Due, c.publisher.notary.now()+reviewDelay.Milliseconds())
}

// prolong keeps a block that a run has already.
func (c *change) prolong(r *run, w wanted) {
	d := c.draft(r)
	d.Until, d.HasRoots = max(d.Until, w.until), d.HasRoots || w.root && !r.Statement.First
	c.batch.Put(ownBlocks.key(w.block[:]), w.bytes())
}

// sign gives a draft the next number.
func (c *change) sign(k kind, draft *pb.Statement, tree *branch) error {
	n := c.publisher.notary
	now := uint64(n.member.Now().UnixMicro())
	draft.Number = max(now, c.head.LastNumber+1)
	if draft.Number > now+uint64(records.OwnerSlack.Microseconds()) { // our clock has been set back
		draft.Number, c.head.SetBackFrom = now, max(c.head.SetBackFrom, c.head.LastNumber)
	}
	if c.head.Since == 0 || c.head.Since > draft.Number {
		c.head.Since = draft.Number
	}
	c.head.LastNumber, draft.Expires = draft.Number, min(draft.Expires, endOfMemory(draft))
	return n.sign(k, draft, tree)
}

// seal makes a run of the roots among at most MaxRun sorted blocks, and one of the others.
func (c *change) seal(blocks []wanted) ([]sealed, error) {
	for _, roots := range []bool{true, false} {
		kind := slices.DeleteFunc(slices.Clone(blocks), func(w wanted) bool { return w.root != roots })
		if err := c.sealAs(kind, roots); err != nil {
			return nil, err
		}
	}
	return c.sealed, nil
}

// sealAs makes one run, unless there is no block.
func (c *change) sealAs(blocks []wanted, first bool) error {
	if len(blocks) == 0 {
		return nil
	}
	p := c.publisher
	c.head.LastRun++
	r := &run{Run: &stored.Run{Due: blocks[0].until, Missing: int64(len(blocks))}, mark: shelfmark{run: c.head.LastRun}}
	all, key := make(list, 0, len(blocks)*fingerprintSize), ownBlocks.key(make([]byte, fingerprintSize))
	for _, w := range blocks {
		all = append(all, w.block[:]...)
		r.Due, r.Until = min(r.Due, w.until), max(r.Until, w.until)
		r.HasRoots = r.HasRoots || w.root && !first
		w.run = r.mark.run
		copy(key[1:], w.block[:])
		c.batch.Put(key, w.bytes())
	}
	tree := plant(all)
	r.Statement = &pb.Statement{Expires: r.Until, First: first}
	if err := c.sign(runKind, r.Statement, tree); err != nil {
		return err
	}
	r.id, r.extent, r.Due = p.notary.idOf(r.Statement), extentOf(all), p.nextReview(r.Due, r.Until)
	r.census = Census{Blocks: len(blocks), Missing: len(blocks)}
	shelve(&c.batch, r.mark, tree, everywhere)
	c.drafts[r], c.sealed = r.Run, append(c.sealed, sealed{r, all})
	return nil
}

func (c *change) commit() error {
	p := c.publisher
	if len(c.drafts) == 0 && proto.Equal(c.head, p.head) {
		return nil
	}
	save(&c.batch, heads.key(), c.head)
	for r, draft := range c.drafts {
		save(&c.batch, ownRuns.key(varint(r.mark.run)), draft)
	}
	if err := p.db.Write(&c.batch); err != nil {
		return err
	}
	p.head = c.head
	for r, draft := range c.drafts {
		before := r.Phase
		r.Run = draft
		if r.Phase != before {
			r.since = p.notary.member.Now()
		}
		if r.Phase != before && r.Phase == stored.Run_ENDED {
			p.forgive(r)
		}
	}
	for _, s := range c.sealed {
		p.runs, p.numbered[s.mark.run] = append(p.runs, s.run), s.run
		p.owe(s)
	}
	return nil
}
