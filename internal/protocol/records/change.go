package records

import (
	"context"
	"errors"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A change is a set of writes to a store. The accounts follow only once the
// datastore has taken it, so that they never drift from what it holds.
type change struct {
	store    *Store
	slots    map[datastore.Key]*pb.Record // nil deletes
	accounts map[peer.ID]account
	total    int64
}

func (s *Store) update(ctx context.Context, fill func(*change) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	c := &change{s, map[datastore.Key]*pb.Record{}, map[peer.ID]account{}, s.total}
	if err := fill(c); err != nil {
		return err
	}
	if len(c.slots) == 0 && len(c.accounts) == 0 {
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
		if s.accounts[id] = a; a.records == 0 {
			delete(s.accounts, id)
		}
	}
	return nil
}

func (c *change) slot(ctx context.Context, r *pb.Record) (datastore.Key, *pb.Record, error) {
	return c.store.slot(func(slot datastore.Key) (*pb.Record, error) {
		if r, ok := c.slots[slot]; ok {
			return r, nil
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
	if !c.fits(r, old) {
		clock.Nudge(c.store.Refused)
		metrics.RecordsRefused.WithLabelValues("quota").Inc()
		log.Debugw("no room for a record", "publisher", r.By.Peer)
		return Record{}, nil
	}
	c.replace(slot, old, r.Record)
	return r, nil
}

func (c *change) account(publisher []byte) account {
	if a, ok := c.accounts[peer.ID(publisher)]; ok {
		return a
	}
	c.store.mu.Lock()
	defer c.store.mu.Unlock()
	return c.store.accounts[peer.ID(publisher)]
}

// meet keeps the newest certificate and addresses of a publisher.
func (c *change) meet(contact cert.Contact) {
	a := c.account([]byte(contact.Peer))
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

// fits reports whether there is room for r in the place of old, which may be nil.
func (c *change) fits(r Record, old *pb.Record) bool {
	room, more := c.store.room, int64(proto.Size(r.Record)-proto.Size(old))
	own, total := c.account(r.Publisher).bytes+more, c.total+more
	// Those who have left get no share, or joining and leaving would win any number.
	inShare := total <= room.Total && own <= room.share() && !c.store.codec.member.Ended(r.By.Certificate)
	return own <= room.Each && (more <= 0 || total <= room.Total/2 || inShare)
}

// replace puts r in the place of old. Either may be nil.
func (c *change) replace(slot datastore.Key, old, r *pb.Record) {
	c.slots[slot] = r
	c.total += int64(proto.Size(r) - proto.Size(old))
	if old != nil {
		c.accounts[peer.ID(old.Publisher)] = c.account(old.Publisher).plus(old, -1)
	}
	if r != nil {
		c.accounts[peer.ID(r.Publisher)] = c.account(r.Publisher).plus(r, 1)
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
	for slot, r := range c.slots {
		if r == nil {
			err = errors.Join(err, batch.Delete(ctx, slot))
			continue
		}
		raw, marshalErr := proto.Marshal(r)
		err = errors.Join(err, marshalErr, batch.Put(ctx, slot, raw))
	}
	if err == nil {
		err = batch.Commit(ctx)
	}
	if err != nil {
		return err
	}
	return s.ds.Sync(ctx, datastore.RawKey(s.root))
}
