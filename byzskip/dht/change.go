package dht

import (
	"context"
	"errors"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A change is a set of writes to a store. The accounts follow only once the
// datastore has taken it, so that they never drift from what it holds.
type change struct {
	store    *store
	slots    map[datastore.Key]*pb.Record // nil deletes
	accounts map[peer.ID]account
}

func (s *store) update(ctx context.Context, fill func(*change) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	c := &change{s, map[datastore.Key]*pb.Record{}, map[peer.ID]account{}}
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
	for id, a := range c.accounts {
		measure(s.accounts[id], a)
		if s.accounts[id] = a; a.records == 0 {
			delete(s.accounts, id)
		}
	}
	return nil
}

func (c *change) read(ctx context.Context, slot datastore.Key) (*pb.Record, error) {
	if r, ok := c.slots[slot]; ok {
		return r, nil
	}
	return c.store.read(ctx, slot)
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
	if known.Certificate == nil || contact.Expires.After(known.Expires) {
		a.contact.Certificate = contact.Certificate
	}
	if contact.Addresses.Newer(known.Addresses) {
		a.contact.Addresses = contact.Addresses
	}
	if a.contact != known {
		c.accounts[contact.Peer] = a
	}
}

// replace puts r in the place of old. Either may be nil.
func (c *change) replace(slot datastore.Key, old, r *pb.Record) {
	c.slots[slot] = r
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
			err = errors.Join(err, batch.Put(ctx, key, a.contact.Bytes()))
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
