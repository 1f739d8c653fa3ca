package catalogue

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue/internal/stored"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// renewals is how many times in a lifetime, at most, providing known blocks makes a lease.
const renewals = 288

// A Publisher has a member's own catalogue. A block stays in it for the lifetime from its last
// Provide. Memory grows with the runs and the owners, and not with the blocks.
//
// Its driver tells it the members with [Publisher.See], carries out what [Publisher.Next]
// returns, and calls [Publisher.Upkeep] when that is due. It is safe for concurrent use.
type Publisher struct {
	db       database
	notary   *Notary
	lifetime time.Duration

	mu       sync.Mutex
	head     *stored.Head
	runs     []*run // oldest first
	numbered map[uint64]*run
	// lease is nil until this process has signed one. Upkeep does so at once unless the publisher is empty.
	lease    *lease
	reopened bool
	chores
	delivery
}

// A run is one of the publisher's own.
type run struct {
	*stored.Run
	mark shelfmark
	id   Fingerprint
	// extent has its positions if they are few, and else all.
	extent Ranges
	// heirs have what is left of a run that is not live, and since is when it entered its phase.
	heirs []*run
	since time.Time
	// elder is one of the runs that it is an heir of, or nil.
	elder *run
	// tickets counts those that wait for it.
	tickets int
	// census is as of the publisher's count with the number counted, and current says that it still holds.
	census  Census
	counted uint64
	current bool
}

// A wish is what the publisher keeps for each block.
type wish struct {
	run   uint64
	until int64
	root  bool
}

func (w wish) bytes() []byte {
	flagged := w.run << 1
	if w.root {
		flagged |= 1
	}
	return binary.AppendUvarint(varint(flagged), uint64(w.until))
}

// wishesFor gives the zero wish to a block that is not in the catalogue.
func (p *Publisher) wishesFor(blocks list) ([]wanted, error) {
	keys, joined := make([][]byte, blocks.len()), make([]byte, 0, len(blocks)+blocks.len())
	for i := range keys {
		joined = append(append(joined, byte(ownBlocks)), blocks.part(i, i+1)...)
		keys[i] = joined[len(joined)-1-fingerprintSize:]
	}
	values, err := p.db.GetMany(keys)
	if err != nil {
		return nil, err
	}
	all := make([]wanted, len(values))
	for i, raw := range values {
		flagged, size := binary.Uvarint(raw)
		until, _ := binary.Uvarint(raw[max(size, 0):])
		all[i] = wanted{blocks.at(i), wish{flagged >> 1, int64(until), flagged&1 == 1}}
	}
	return all, nil
}

// OpenPublisher returns the catalogue of the notary's member. It reads no block.
func OpenPublisher(store ordered.Store, n *Notary, lifetime time.Duration) (*Publisher, error) {
	db, err := openDatabase(store, n.member.Self().Certificate)
	if err != nil {
		return nil, err
	}
	p := &Publisher{db: db, notary: n, lifetime: lifetime, head: new(stored.Head), numbered: map[uint64]*run{}}
	_, err = db.load(heads.key(), p.head)
	err = errors.Join(err, db.each(ownRuns.key(), p.loadRun))
	slices.SortFunc(p.runs, func(a, b *run) int { return int(a.mark.run - b.mark.run) })
	p.reopened = !p.empty()
	// Any run that had not reached its owners may be the heir of one that awaits its end.
	unsent := slices.DeleteFunc(p.live(), func(r *run) bool { return r.Missing == 0 })
	for _, r := range p.runs {
		if r.Phase == stored.Run_REPLACED {
			r.heirs = unsent
		}
	}
	return p, err
}

func (p *Publisher) loadRun(number, raw []byte) (err error) {
	r := &run{Run: new(stored.Run), extent: everywhere, since: p.notary.member.Now()}
	r.mark.run, _ = binary.Uvarint(number)
	if err := proto.Unmarshal(raw, r.Run); err != nil || r.Statement == nil {
		return errors.Join(errDamaged, err)
	}
	r.id = p.notary.idOf(r.Statement)
	r.census = Census{Blocks: int(r.Statement.Count), Missing: int(r.Missing), NoRoom: int(r.NoRoom)}
	if r.Statement.Count <= leafSize {
		var blocks list
		blocks, err = p.db.read(r.mark, everywhere)
		r.extent = extentOf(blocks)
	}
	p.runs, p.numbered[r.mark.run] = append(p.runs, r), r
	return err
}

func extentOf(blocks list) (extent Ranges) {
	if blocks.len() > leafSize {
		return everywhere
	}
	for i := range blocks.len() {
		extent = append(extent, Range{blocks.position(i), blocks.position(i)})
	}
	return joined(extent)
}

// Provide keeps blocks announced for the lifetime from now, and returns once that is on disk. Roots
// go before other blocks where room runs out. The ticket tells what comes of it, and must be closed.
func (p *Publisher) Provide(blocks []Fingerprint, roots bool) (*Ticket, error) {
	t := &Ticket{publisher: p, blocks: map[*run]list{}}
	// Blocks that come together tend to go together, and should then cost few runs.
	parts := (len(blocks) + MaxRun - 1) / MaxRun
	for part := range parts {
		some := slices.Clone(blocks[part*len(blocks)/parts : (part+1)*len(blocks)/parts])
		slices.SortFunc(some, compareFingerprints)
		if err := p.provide(t, slices.Compact(some), roots); err != nil {
			t.Close()
			return nil, err
		}
	}
	if err := p.db.Sync(); err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

// provide takes at most MaxRun sorted blocks.
func (p *Publisher) provide(t *Ticket, blocks []Fingerprint, roots bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.change()
	until := p.notary.member.Now().Add(p.lifetime).UnixMilli()
	wishes, err := p.wishesFor(listOf(blocks))
	if err != nil {
		return err
	}
	fresh, known, renew := make([]wanted, 0, len(wishes)), map[*run]list{}, false
	moved := false // and the new run must then stay, whatever comes of it
	for _, w := range wishes {
		r, block := p.numbered[w.run], wanted{w.block, wish{w.run, until, w.root || roots}}
		switch {
		case r == nil || r.Phase != stored.Run_LIVE:
			fresh = append(fresh, block)
		case roots && !r.Statement.First && p.censusOf(r).cramped:
			fresh, moved = append(fresh, block), true
			c.review(r)
		default:
			c.prolong(r, block)
			known[r] = append(known[r], w.block[:]...)
			renew = renew || p.expiryOf(r) < until-(p.lifetime/renewals).Milliseconds()
		}
	}
	if len(fresh) > 0 && p.listed() >= maxRuns {
		return fmt.Errorf("%w: the catalogue has %d runs, which is the most", records.ErrNoRoom, maxRuns)
	}
	sealed, err := c.seal(fresh)
	if err == nil {
		err = c.commit()
	}
	if err == nil && renew {
		err = p.signLease(nil)
		t.lease = p.lease.number()
	}
	if err != nil {
		return err
	}
	for r, blocks := range known {
		t.add(r, blocks)
	}
	for _, s := range sealed {
		t.add(s.run, s.blocks)
		if !moved {
			t.fresh = append(t.fresh, s.run)
		}
	}
	p.hurry(t)
	return nil
}

// Empty reports whether the publisher has nothing to tell any owner, and so needs to see no member.
func (p *Publisher) Empty() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.empty()
}

func (p *Publisher) empty() bool { return len(p.runs) == 0 && len(p.ended()) == 0 }

// ended returns where owners may still hold runs that have ended.
func (p *Publisher) ended() Ranges {
	if p.head.EndedUntil <= p.notary.now() {
		return nil
	}
	return unflat(p.head.Ended)
}

// expiryOf returns until when the owners of a live run have been told to hold it.
func (p *Publisher) expiryOf(r *run) int64 { return p.lease.expiry(r.Statement, r.id) }

// listed counts the runs that have not ended.
func (p *Publisher) listed() (n int) {
	for _, r := range p.runs {
		if r.Phase != stored.Run_ENDED {
			n++
		}
	}
	return n
}

// Withdraw takes blocks out of the catalogue, and returns once that is on disk. Upkeep tells the owners.
func (p *Publisher) Withdraw(blocks []Fingerprint) error {
	blocks = slices.Clone(blocks)
	slices.SortFunc(blocks, compareFingerprints)
	for some := range slices.Chunk(blocks, MaxRun) {
		if err := p.withdraw(some); err != nil {
			return err
		}
	}
	return p.db.Sync()
}

func (p *Publisher) withdraw(blocks []Fingerprint) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	wishes, err := p.wishesFor(listOf(blocks))
	if err != nil {
		return err
	}
	c := p.change()
	for _, w := range wishes {
		if r := p.numbered[w.run]; r != nil {
			c.batch.Delete(ownBlocks.key(w.block[:]))
			c.review(r)
		}
	}
	return c.commit()
}

// WithdrawAll is [Publisher.Withdraw] for every block.
func (p *Publisher) WithdrawAll() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	c := p.change()
	for _, r := range p.runs {
		if r.Phase == stored.Run_LIVE {
			c.enter(r, stored.Run_REPLACED)
		}
	}
	return errors.Join(c.commit(), p.db.Sync())
}

// signLease ends some runs, and renews all others.
func (p *Publisher) signLease(ending []*run) error {
	c := p.change()
	ended := p.ended()
	for _, r := range ending {
		c.enter(r, stored.Run_ENDED)
		ended = ended.Union(r.extent).coarse()
		c.head.Ended, c.head.EndedUntil = ended.Flat(), p.notary.now()+records.MaxLifetime.Milliseconds()
	}
	draft := &pb.Statement{Since: c.head.Since}
	var ids []Fingerprint
	for _, r := range p.runs {
		if r.Phase != stored.Run_ENDED && !slices.Contains(ending, r) {
			ids, draft.Expires = append(ids, r.id), max(draft.Expires, r.Until)
		}
	}
	slices.SortFunc(ids, compareFingerprints)
	tree := plant(listOf(ids))
	if err := c.sign(leaseKind, draft, tree); err != nil {
		return err
	}
	// An owner must never have a lease that a crash could make us forget.
	if err := errors.Join(c.commit(), p.db.Sync()); err != nil {
		return err
	}
	p.lease, p.leasedAt, p.reopened = &lease{draft, tree}, p.notary.member.Now(), false
	return nil
}
