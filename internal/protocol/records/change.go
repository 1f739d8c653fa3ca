package records

import (
	"context"
	"errors"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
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
	total    int64
}

type write struct {
	slot   datastore.Key
	record *pb.Record // nil deletes
}

// update makes a change of about so many records.
func (s *Store) update(ctx context.Context, records int, fill func(*change) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	c := &change{s, make([]write, 0, records), make(map[datastore.Key]int, records), map[peer.ID]account{}, s.total}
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
		measure(s.accounts[id], a)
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

// put returns what the publisher's slot holds afterwards, or nothing if r has no room.
func (c *change) put(ctx context.Context, r Record) (Record, error) {
	slot, old, err := c.slot(ctx, r.Record)
	if err != nil {
		return Record{}, err
	}
	c.meet(r.By)
	if old != nil && c.store.codec.better(r.Record, old) <= 0 {
		if kept, ok := c.store.Live(old); ok {
			return kept, nil
		}
	}
	size := sizeOf(r.Record)
	if !c.fits(r.By, size-sizeOf(old)) {
		clock.Nudge(c.store.Refused)
		metrics.RecordsRefused.WithLabelValues("quota").Inc()
		log.Debugw("no room for a record", "publisher", r.By.Peer)
		return Record{}, nil
	}
	c.replace(slot, old, r.Record, size)
	return r, nil
}

func (c *change) account(publisher peer.ID) account {
	if a, ok := c.accounts[publisher]; ok {
		return a
	}
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	return c.store.accounts[publisher]
}

// meet keeps the newest certificate and addresses of a publisher.
func (c *change) meet(contact cert.Contact) {
	a := c.account(contact.Peer)
	known := a.contact
	if known.Certificate == nil || contact.Issued.After(known.Issued) {
		a.contact.Certificate = contact.Certificate
	}
	if contact.Addresses.Newer(known.Addresses) {
		a.contact.Addresses = contact.Addresses
	}
	if a.contact != known {
		c.accounts[contact.Peer] = a
	}
}

// fits reports whether there is room for more bytes of a publisher's.
func (c *change) fits(by cert.Contact, more int64) bool {
	room := c.store.room
	own, total := c.account(by.Peer).bytes+more, c.total+more
	// Those who have left get no share, or joining and leaving would win any number.
	inShare := func() bool {
		return total <= room.Total && own <= room.share() && !c.store.codec.member.Ended(by.Certificate)
	}
	return own <= room.Each && (more <= 0 || total <= room.Total/2 || inShare())
}

// replace puts r, of the given size, in the place of old. Either may be nil.
func (c *change) replace(slot datastore.Key, old, r *pb.Record, size int64) {
	if i, ok := c.written[slot]; ok {
		c.writes[i].record = r
	} else {
		c.written[slot], c.writes = len(c.writes), append(c.writes, write{slot, r})
	}
	c.book(old, -1, -sizeOf(old))
	c.book(r, 1, size)
}

func (c *change) book(r *pb.Record, records int, bytes int64) {
	if r != nil {
		publisher := peer.ID(r.Publisher)
		c.accounts[publisher], c.total = c.account(publisher).plus(records, bytes), c.total+bytes
	}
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
		raw, marshalErr := proto.MarshalOptions{UseCachedSize: true}.Marshal(w.record) // put has sized it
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
