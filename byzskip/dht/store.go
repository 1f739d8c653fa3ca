package dht

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A store holds the records that the node owns, in a datastore:
//
//	/skipstone/v1/NETWORK/records/KEY/KIND/PUBLISHER   a pb.Record
//	/skipstone/v1/NETWORK/publishers/PUBLISHER         its newest contact
//
// Each member has its own slot under a key, so none can push another's record
// out. A value has one slot for all, with "-" for a publisher, and the best wins.
// It is safe for concurrent use.
type store struct {
	ds    datastore.Batching
	root  string
	codec *codec
	quota int64

	writing sync.Mutex // held from reading a slot to committing it; taken before mu

	mu       sync.Mutex
	accounts map[peer.ID]account
}

// An account is what one publisher has here. It exists while it has a record.
type account struct {
	contact cert.Contact
	records int
	bytes   int64
}

func openStore(ctx context.Context, ds datastore.Batching, c *codec, quota int64) (*store, error) {
	s := &store{ds: ds, root: "/skipstone/v1/" + c.node.Charter().Network.String(), codec: c, quota: quota, accounts: map[peer.ID]account{}}
	err := s.each(ctx, s.root+"/publishers", func(raw []byte) error {
		if contact, err := c.node.OpenContact(raw); err == nil {
			s.accounts[contact.Peer] = account{contact: contact}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s, s.scan(ctx, s.root+"/records", func(r *pb.Record) error {
		s.accounts[peer.ID(r.Publisher)] = s.accounts[peer.ID(r.Publisher)].plus(r, 1)
		measure(account{}, account{}.plus(r, 1))
		return nil
	})
}

func measure(before, after account) {
	metrics.Records.Add(float64(after.records - before.records))
	metrics.RecordBytes.Add(float64(after.bytes - before.bytes))
}

func (a account) plus(r *pb.Record, n int) account {
	a.records += n
	a.bytes += int64(n * proto.Size(r))
	return a
}

func (s *store) prefix(kind pb.RecordKind, key cert.Key) string {
	return s.root + "/records/" + key.String() + "/" + strconv.Itoa(int(kind))
}

func (s *store) slot(kind pb.RecordKind, key, publisher []byte) datastore.Key {
	if kind == pb.RecordKind_VALUE {
		publisher = nil
	}
	return datastore.RawKey(s.prefix(kind, cert.Key(key)) + "/-" + hex.EncodeToString(publisher))
}

func (s *store) each(ctx context.Context, prefix string, fn func(value []byte) error) error {
	for entry, err := range datastore.QueryIter(ctx, s.ds, query.Query{Prefix: prefix}) {
		if err == nil {
			err = fn(entry.Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// scan visits the records under a prefix, expired ones too.
func (s *store) scan(ctx context.Context, prefix string, fn func(*pb.Record) error) error {
	return s.each(ctx, prefix, func(raw []byte) error {
		if r := decodeStored(raw); r != nil {
			return fn(r)
		}
		return nil
	})
}

// read returns nil for an empty slot.
func (s *store) read(ctx context.Context, slot datastore.Key) (*pb.Record, error) {
	raw, err := s.ds.Get(ctx, slot)
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	}
	return decodeStored(raw), err
}

// decodeStored returns nil for a damaged record, which another can then replace.
func decodeStored(raw []byte) *pb.Record {
	r := new(pb.Record)
	if err := proto.Unmarshal(raw, r); err != nil {
		log.Errorw("skipped a damaged record", "err", err)
		return nil
	}
	return r
}

// live returns a stored record with its publisher, unless it is no good any more.
func (s *store) live(r *pb.Record) (record, bool) {
	s.mu.Lock()
	publisher := s.accounts[peer.ID(r.Publisher)].contact
	s.mu.Unlock()
	return record{r, publisher}, publisher.Certificate != nil && !expired(r, s.codec.node.Now()) && !s.codec.revoked(r) && s.codec.validate(r) == nil
}

// get returns a uniform sample of at most limit records under a key.
func (s *store) get(ctx context.Context, kind pb.RecordKind, key cert.Key, limit int) (sample []record, err error) {
	seen := 0
	err = s.scan(ctx, s.prefix(kind, key), func(raw *pb.Record) error {
		if r, ok := s.live(raw); ok {
			if seen++; len(sample) < limit {
				sample = append(sample, r)
			} else if i := rand.N(seen); i < limit {
				sample[i] = r
			}
		}
		return nil
	})
	rand.Shuffle(len(sample), func(i, j int) { sample[i], sample[j] = sample[j], sample[i] })
	return sample, err
}

// has reports whether the summarised record would be no news.
func (s *store) has(ctx context.Context, summary *pb.Summary) bool {
	r, err := s.read(ctx, s.slot(summary.Kind, summary.Key, summary.Publisher))
	return err == nil && r != nil && r.Expires >= summary.Expires && bytes.Equal(summarize(r).Digest, summary.Digest)
}

// put returns, for each record, what its slot holds afterwards: it, a better
// one, or nothing if its publisher is over its quota.
func (s *store) put(ctx context.Context, records []record) ([]record, error) {
	held := make([]record, len(records))
	return held, s.update(ctx, func(c *change) error {
		for i, r := range records {
			slot := s.slot(r.Kind, r.Key, r.Publisher)
			old, err := c.read(ctx, slot)
			if err != nil {
				return err
			}
			c.meet(r.publisher)
			if old != nil {
				if kept, ok := s.live(old); ok && !s.codec.better(r.Record, old) {
					held[i] = kept
					continue
				}
			}
			after := c.account(r.Publisher).plus(r.Record, 1)
			if old != nil && bytes.Equal(old.Publisher, r.Publisher) {
				after = after.plus(old, -1)
			}
			if after.bytes > s.quota {
				metrics.RecordsRefused.WithLabelValues("quota").Inc()
				log.Debugw("refused a record over the quota", "publisher", r.publisher.Peer)
				continue
			}
			c.replace(slot, old, r.Record)
			held[i] = r
		}
		return nil
	})
}

// remove deletes those of the records that have not been replaced meanwhile.
func (s *store) remove(ctx context.Context, records []*pb.Record) error {
	if len(records) == 0 {
		return nil
	}
	return s.update(ctx, func(c *change) error {
		for _, r := range records {
			slot := s.slot(r.Kind, r.Key, r.Publisher)
			if old, err := c.read(ctx, slot); err != nil {
				return err
			} else if old != nil && slices.Equal(old.Signature, r.Signature) {
				c.replace(slot, old, nil)
			}
		}
		return nil
	})
}

func (s *store) size() (records int, bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.accounts {
		records += a.records
		bytes += a.bytes
	}
	return records, bytes
}
