package records

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"maps"
	"path"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Store holds the records that a member owns, once for all places, in a datastore:
//
//	/skipstone/v1/NETWORK/records/KEY/KIND/-PUBLISHER   a pb.Record
//	/skipstone/v1/NETWORK/publishers/PUBLISHER          its newest contact
//
// Each member has its own slot under a key, so none can end or replace another's
// record. The first to put a value gets the slot "-", where all values of a store
// that the first release wrote are. It is safe for concurrent use.
type Store struct {
	ds    datastore.Batching
	root  string
	codec *Codec
	room  Room
	// complaints keeps a failing disk from filling the log, at a line for each request.
	complaints rate.Sometimes

	writing sync.Mutex // held from reading a slot to committing it; taken before mu

	mu       sync.Mutex
	accounts map[peer.ID]account
	total    usage // changed under both locks
	// refused says that a record has found no room since the last sweep, and swept is
	// what that sweep knew of the publishers that are not live.
	refused bool
	swept   map[peer.ID]trust.Status
}

// root is where a member has its data about records in a datastore.
func (c *Codec) root() string { return path.Join("/skipstone/v1", c.member.Self().Network.String()) }

// OpenStore returns the store of the codec's member.
func OpenStore(ctx context.Context, ds datastore.Batching, c *Codec, room Room) (*Store, error) {
	s := &Store{
		ds: ds, root: c.root(),
		codec: c, room: room, accounts: map[peer.ID]account{},
	}
	s.complaints.Interval = 10 * time.Minute
	err := s.each(ctx, s.root+"/publishers", func(raw []byte) error {
		if contact, err := c.member.OpenContact(raw); err == nil {
			s.accounts[contact.Peer] = account{contact: contact}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	anyObsolete := false
	err = s.Scan(ctx, func(r *pb.Record) error {
		a, used := s.accounts[peer.ID(r.Publisher)], usageOf(r)
		a.usage, s.total = a.plus(used), s.total.plus(used)
		s.accounts[peer.ID(r.Publisher)] = a
		measure(used)
		anyObsolete = anyObsolete || obsolete(r)
		return nil
	})
	if err == nil && anyObsolete {
		// They may fill a publisher's whole quota. If the disk is full, a sweep tries again.
		s.refused = s.reviseAll(ctx, obsolete, (*change).remove) != nil
	}
	return s, err
}

// obsolete is true of the provider records that earlier releases have stored.
func obsolete(r *pb.Record) bool {
	return r.Kind != pb.RecordKind_PEER && r.Kind != pb.RecordKind_VALUE
}

func (s *Store) prefix(kind pb.RecordKind, key cert.Key) string {
	return string(s.appendPrefix(nil, kind, []byte(key)))
}

func (s *Store) appendPrefix(b []byte, kind pb.RecordKind, key []byte) []byte {
	b = hex.AppendEncode(append(append(b, s.root...), "/records/"...), key)
	return strconv.AppendInt(append(b, '/'), int64(kind), 10)
}

// slot returns where a publisher's record under a key is or would go, and what is there.
func (s *Store) slot(
	read func(datastore.Key) (*pb.Record, error), kind pb.RecordKind, key, publisher []byte,
) (datastore.Key, *pb.Record, error) {
	bare := append(s.appendPrefix(make([]byte, 0, 256), kind, key), "/-"...)
	own := datastore.RawKey(string(hex.AppendEncode(bare, publisher)))
	r, err := read(own)
	if r != nil || err != nil || kind != pb.RecordKind_VALUE {
		return own, r, err
	}
	first := datastore.RawKey(string(bare))
	r, err = read(first)
	if r == nil || bytes.Equal(r.Publisher, publisher) {
		return first, r, err
	}
	return own, nil, nil
}

func (s *Store) each(ctx context.Context, prefix string, fn func(value []byte) error) error {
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

// Scan visits all records, expired ones too.
func (s *Store) Scan(ctx context.Context, fn func(*pb.Record) error) error {
	return s.scan(ctx, s.root+"/records", fn)
}

func (s *Store) scan(ctx context.Context, prefix string, fn func(*pb.Record) error) error {
	return s.each(ctx, prefix, func(raw []byte) error {
		if r := decodeStored(raw); r != nil {
			return fn(r)
		}
		return nil
	})
}

// read returns nil for an empty slot.
func (s *Store) read(ctx context.Context, slot datastore.Key) (*pb.Record, error) {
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

// Live returns a stored record with its publisher, unless it is no good any more.
func (s *Store) Live(raw *pb.Record) (Record, bool) {
	r, ok := s.sound(raw)
	return r, ok && !forgotten(raw, s.codec.member.Now())
}

// sound is Live, but takes a name that is due to be forgotten: until it is discarded
// with its older versions, it must hide them.
func (s *Store) sound(raw *pb.Record) (Record, bool) {
	s.mu.Lock()
	r := Record{raw, s.accounts[peer.ID(raw.Publisher)].contact}
	s.mu.Unlock()
	return r, r.By.Certificate != nil && !Padded(r.By.Certificate, r.Signature) && wellFormed(raw) && s.codec.judge(r, s.codec.member.Now()) == nil
}

// Value returns the best value under a key, or none. It may be a name whose validity has
// ended. If not every reader can verify it, the best that all can verify follows it.
func (s *Store) Value(ctx context.Context, key cert.Key) ([]Record, error) {
	best := map[bool]Record{} // by whether it brings its key
	err := s.scan(ctx, s.prefix(pb.RecordKind_VALUE, key), func(raw *pb.Record) error {
		keyed := bringsKey(raw)
		if rival, ok := best[keyed]; ok && s.codec.better(raw, rival.Record) <= 0 {
			return nil
		}
		if r, ok := s.sound(raw); ok {
			best[keyed] = r
		}
		return nil
	})
	found := slices.SortedFunc(maps.Values(best), func(a, b Record) int { return s.codec.better(b.Record, a.Record) })
	if len(found) > 1 && bringsKey(found[0].Record) {
		found = found[:1]
	}
	return found, err
}

// addresses returns the record of the peer that has a key, if there is one.
func (s *Store) addresses(ctx context.Context, key cert.Key) (found []Record, err error) {
	err = s.scan(ctx, s.prefix(pb.RecordKind_PEER, key), func(raw *pb.Record) error {
		if r, ok := s.Live(raw); ok {
			found = append(found, r)
		}
		return nil
	})
	return found, err
}

// Has reports whether the summarised record would be no news.
func (s *Store) Has(ctx context.Context, summary *pb.Summary) bool {
	read := func(slot datastore.Key) (*pb.Record, error) { return s.read(ctx, slot) }
	_, r, err := s.slot(read, summary.Kind, summary.Key, summary.Publisher)
	return err == nil && r != nil && r.Expires >= summary.Expires && bytes.Equal(Record{Record: r}.Summary().Digest, summary.Digest)
}

// put returns, for each record, what is held afterwards: it, one that makes it
// needless, or nothing if there is no room.
func (s *Store) put(ctx context.Context, records []Record) ([]Record, error) {
	// What an outcast has put comes last, since it may be kept only to hide what others have.
	var first, last []int
	for i, r := range records {
		if r.Kind == pb.RecordKind_VALUE && outcast(s.status(r.By.Certificate)) {
			last = append(last, i)
		} else {
			first = append(first, i)
		}
	}
	held := make([]Record, len(records))
	for _, indices := range [][]int{first, last} {
		err := s.update(ctx, len(indices), func(c *change) (err error) {
			for _, i := range indices {
				held[i], err = c.put(ctx, records[i])
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return held, nil
}

// Remove deletes those of the records that have not been replaced meanwhile.
func (s *Store) Remove(ctx context.Context, records []*pb.Record) error {
	return s.revise(ctx, records, (*change).remove)
}

// Discard is Remove for records that nobody else is to hold either. The last copy of a
// name's newest version takes the older ones with it.
func (s *Store) Discard(ctx context.Context, records []*pb.Record) error {
	return s.revise(ctx, records, (*change).discard)
}

// A revision changes what a slot holds.
type revision func(c *change, ctx context.Context, slot datastore.Key, r *pb.Record) error

// revise applies a revision to those of the records that have not been replaced meanwhile.
func (s *Store) revise(ctx context.Context, records []*pb.Record, apply revision) error {
	if len(records) == 0 {
		return nil
	}
	return s.update(ctx, len(records), func(c *change) error {
		for _, r := range records {
			slot, held, err := c.slot(ctx, r)
			if held != nil && slices.Equal(held.Signature, r.Signature) {
				err = apply(c, ctx, slot, held)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Size returns how many records are held, and their bytes.
func (s *Store) Size() (records int, bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total.records, s.total.bytes()
}
