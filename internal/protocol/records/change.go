package records

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A change is a set of writes to a store. The accounts follow only once the
// datastore has taken it, so that they never drift from what it holds.
type change struct {
	store *Store
	// writes stay in the order in which they came. That of a sweep is the datastore's own.
	writes   []write
	written  map[datastore.Key]int // indices in writes
	accounts map[peer.ID]account
	total    usage
	rivals   map[cert.Key]Record
	spans    map[cert.Key]span
}

// A span is the oldest and the newest version of a name that publishers in good standing
// have put. Both are nil if they have put none.
type span struct{ oldest, newest *pb.Record }

type write struct {
	slot   datastore.Key
	record *pb.Record // nil deletes
}

// update makes a change of about so many records.
func (s *Store) update(ctx context.Context, records int, fill func(*change) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	c := &change{
		store: s, writes: make([]write, 0, records), written: make(map[datastore.Key]int, records),
		accounts: map[peer.ID]account{}, total: s.total, rivals: map[cert.Key]Record{}, spans: map[cert.Key]span{},
	}
	if err := fill(c); err != nil {
		return err
	}
	if len(c.writes) == 0 && len(c.accounts) == 0 {
		return nil
	}
	if err := c.commit(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total = c.total
	for id, a := range c.accounts {
		measure(a.minus(s.accounts[id].usage))
		s.accounts[id] = a
		if a.records == 0 {
			delete(s.accounts, id)
		}
	}
	return nil
}

func (c *change) slot(ctx context.Context, r *pb.Record) (datastore.Key, *pb.Record, error) {
	return c.store.slot(func(slot datastore.Key) (*pb.Record, error) {
		if i, ok := c.written[slot]; ok {
			return c.writes[i].record, nil
		}
		return c.store.read(ctx, slot)
	}, r.Kind, r.Key, r.Publisher)
}

// put returns what is held afterwards: r, one that makes it needless, or nothing if r has no room.
func (c *change) put(ctx context.Context, r Record) (Record, error) {
	rival, err := c.rival(ctx, r)
	if err != nil {
		return Record{}, err
	}
	c.meet(r.By)
	status := c.status(r.Record)
	var lead int
	if rival.Record != nil {
		lead = c.store.codec.newer(r.Record, rival.Record)
	}
	if lead < 0 && lasting(rival.Record) {
		return rival, nil
	}
	if r.Kind == pb.RecordKind_VALUE {
		seated, err := c.seat(ctx, r.Record)
		if err != nil || !seated && (rival.Record == nil || lead > 0) {
			return Record{}, err
		}
		if !seated {
			return rival, nil
		}
	}
	var shields bool
	if rival.Record != nil && outcast(status) {
		shields, err = c.shields(ctx, r.Record)
		if err != nil {
			return Record{}, err
		}
	}
	held, err := c.fill(ctx, r, status, shields)
	if lead < 0 { // r is kept all the same, since the rival may lapse first
		return rival, err
	}
	return held, err
}

// rival returns the best value that was under a value's key before the change, or nothing.
func (c *change) rival(ctx context.Context, r Record) (Record, error) {
	if r.Kind != pb.RecordKind_VALUE {
		return Record{}, nil
	}
	key := cert.Key(r.Key)
	if rival, known := c.rivals[key]; known {
		return rival, nil
	}
	best, err := c.store.Value(ctx, key)
	if len(best) > 0 {
		c.rivals[key] = best[0]
	}
	return c.rivals[key], err
}

// span reads a key's records once in a change, as any number of outcasts may have a copy there.
func (c *change) span(ctx context.Context, key cert.Key) (span, error) {
	if known, ok := c.spans[key]; ok {
		return known, nil
	}
	var found span
	err := c.store.scan(ctx, c.store.prefix(pb.RecordKind_VALUE, key), func(r *pb.Record) error {
		if outcast(c.status(r)) || !lasting(r) {
			return nil
		}
		if found.oldest == nil || c.store.codec.newer(r, found.oldest) < 0 {
			found.oldest = r
		}
		if found.newest == nil || c.store.codec.newer(r, found.newest) > 0 {
			found.newest = r
		}
		return nil
	})
	c.spans[key] = found
	return found, err
}

// shields reports whether a name supersedes what a publisher in good standing has put.
func (c *change) shields(ctx context.Context, r *pb.Record) (bool, error) {
	others, err := c.span(ctx, cert.Key(r.Key))
	return others.oldest != nil && c.store.codec.newer(r, others.oldest) > 0, err
}

// fill returns what the publisher's slot holds afterwards, or nothing if r has no room.
// Shields says that r is an outcast's, and needs none of its pittance.
func (c *change) fill(ctx context.Context, r Record, status trust.Status, shields bool) (Record, error) {
	s := c.store
	slot, old, err := c.slot(ctx, r.Record)
	if err != nil {
		return Record{}, err
	}
	own, vouched := c.account(r.By.Peer).usage, status == trust.Live && !expired(r.Record, s.codec.member.Now())
	if old != nil {
		// The same record is spare if it first came with an older certificate.
		if lead := s.codec.better(r.Record, old); lead < 0 || lead == 0 && (!old.Spare || !vouched) {
			if kept, ok := s.Live(old); ok {
				return kept, nil
			}
		}
	}
	if vouched && s.room.fits(own, c.total, usageOf(r.Record).minus(usageOf(old))) {
		c.replace(slot, old, r.Record)
		return r, nil
	}
	if !vouched || old.GetSpare() { // a name that is spare can be renewed even where its publisher has no room
		spare := spared(r.Record)
		more := usageOf(spare).minus(usageOf(old))
		fits := s.room.fitsSpare(own, c.total, more) && (own.records > 0 || s.opensAccount(status, len(c.accounts)))
		if fits && (!outcast(status) || shields || c.charge(spare)) {
			c.replace(slot, old, spare)
			return r, nil
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refused = true
	metrics.RecordsRefused.WithLabelValues("quota").Inc()
	log.Debugw("no room for a record", "publisher", r.By.Peer)
	return Record{}, nil
}

// charge takes a record's size from its publisher's pittance, and reports whether so much was left.
func (c *change) charge(r *pb.Record) bool {
	a := c.account(peer.ID(r.Publisher))
	a.charged += usageOf(r).bytes()
	if a.charged > c.store.room.pittance() {
		return false
	}
	c.accounts[peer.ID(r.Publisher)] = a
	return true
}

func (c *change) remove(_ context.Context, slot datastore.Key, r *pb.Record) error {
	c.replace(slot, r, nil)
	return nil
}

// discard is remove, but does not leave a name at an older version.
func (c *change) discard(ctx context.Context, slot datastore.Key, r *pb.Record) error {
	c.replace(slot, r, nil)
	hides := lasting(r) && c.store.codec.authentic(r) == nil
	if !hides {
		return nil
	}
	others, err := c.others(ctx, r)
	if err != nil || slices.ContainsFunc(others, func(w write) bool { return c.store.codec.newer(w.record, r) >= 0 }) {
		return err
	}
	for _, older := range others {
		c.replace(older.slot, older.record, nil)
	}
	return nil
}

// others returns the values that other publishers have put under a record's key.
func (c *change) others(ctx context.Context, r *pb.Record) (others []write, err error) {
	err = c.store.scan(ctx, c.store.prefix(r.Kind, cert.Key(r.Key)), func(stored *pb.Record) error {
		slot, held, err := c.slot(ctx, stored)
		if held != nil && !slices.Equal(held.Publisher, r.Publisher) {
			others = append(others, write{slot, held})
		}
		return err
	})
	return others, err
}

// status is that of a record's publisher.
func (c *change) status(r *pb.Record) trust.Status {
	return c.store.status(c.account(peer.ID(r.Publisher)).contact.Certificate)
}

func (c *change) account(publisher peer.ID) account {
	if a, ok := c.accounts[publisher]; ok {
		return a
	}
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	return c.store.accounts[publisher]
}

// meet keeps the best certificate and the newest addresses of a publisher.
func (c *change) meet(contact cert.Contact) {
	a := c.account(contact.Peer)
	known := a.contact
	a.contact = Best(c.store.codec.member, known, contact)
	if a.contact != known {
		c.accounts[contact.Peer] = a
	}
}

// replace puts r in the place of old. Either may be nil.
func (c *change) replace(slot datastore.Key, old, r *pb.Record) {
	if i, ok := c.written[slot]; ok {
		c.writes[i].record = r
	} else {
		c.written[slot], c.writes = len(c.writes), append(c.writes, write{slot, r})
	}
	publisher, more := peer.ID(cmp.Or(r, old).Publisher), usageOf(r).minus(usageOf(old))
	a := c.account(publisher)
	a.usage, c.total = a.plus(more), c.total.plus(more)
	c.accounts[publisher] = a
}

func (c *change) commit(ctx context.Context) error {
	s := c.store
	batch, err := s.ds.Batch(ctx)
	if err != nil {
		return err
	}
	for id, a := range c.accounts {
		key := datastore.RawKey(s.root + "/publishers/" + id.String())
		if a.records == 0 {
			err = errors.Join(err, batch.Delete(ctx, key))
		} else if a.contact.Certificate != nil {
			err = errors.Join(err, batch.Put(ctx, key, s.codec.member.SealContact(a.contact)))
		}
	}
	for _, w := range c.writes {
		if w.record == nil {
			err = errors.Join(err, batch.Delete(ctx, w.slot))
			continue
		}
		raw, marshalErr := proto.MarshalOptions{UseCachedSize: true}.Marshal(w.record) // replace has sized it
		err = errors.Join(err, marshalErr, batch.Put(ctx, w.slot, raw))
	}
	if err == nil {
		err = batch.Commit(ctx)
	}
	if err != nil {
		return err
	}
	return s.ds.Sync(ctx, datastore.RawKey(s.root))
}
